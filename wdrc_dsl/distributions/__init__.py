"""Weighted samples that stand for SciPy distributions."""
