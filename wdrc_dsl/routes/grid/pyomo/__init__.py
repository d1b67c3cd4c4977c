"""The Bellman step as a Pyomo model, and the back end that solves it."""
