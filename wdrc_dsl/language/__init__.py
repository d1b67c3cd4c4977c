"""The modelling language: symbols, vectors, ambiguity sets and the frozen problem."""
