"""Read samples from CSV, TSV, text, .xlsx and .npy files."""

from wdrc_dsl.files.samples.reader import read_for, read_samples

__all__ = ["read_for", "read_samples"]
