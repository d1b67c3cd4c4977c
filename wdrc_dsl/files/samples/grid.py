"""The cells of a file before they are interpreted, and the limits on their number."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

from wdrc_dsl.errors import DataError

MAX_BYTES = 20_000_000
MAX_UNPACKED_BYTES = 50_000_000
MAX_CELLS = 1_000_000


class Row(NamedTuple):
    """One line of a file, counted from 1. A blank line has no cells."""

    line: int
    cells: list[str]


@dataclass
class Grid:
    """The rows of a text file or a worksheet.

    `separator` is a space for any white space and None for a worksheet. `comments` holds the
    comment lines, split like rows, because `numpy.savetxt` writes the header as one.
    """

    source: str
    rows: list[Row]
    separator: str | None
    comments: list[Row]


def error_at(source: str, line: int, message: str) -> DataError:
    """Return the error for a mistake on one line of a file."""
    return DataError(f"{source}, line {line}: {message}")


def too_large(source: str, cause: str) -> DataError:
    """Return the error for a file beyond one of the limits."""
    return DataError(f"{source} is too large: {cause}. Keep only the rows and columns you need.")


def check_cells(source: str, count: int) -> None:
    """Refuse a table that has more cells than the limit."""
    if count > MAX_CELLS:
        raise too_large(source, f"it has more than the limit of {MAX_CELLS:,} cells")


def counted(count: int, noun: str) -> str:
    """Return a count with its noun, as in "1 cell" or "2 cells"."""
    return f"{count} {noun}s" if count > 1 else f"{count} {noun}"


def show(text: str) -> str:
    """Quote a piece of a file for a message."""
    return repr(text if len(text) <= 60 else text[:57] + "...")
