"""Experiments that solve a model many times."""
