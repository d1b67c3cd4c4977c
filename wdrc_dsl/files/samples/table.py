"""The cells of a sample file, and the limits on its size."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import NamedTuple

from wdrc_dsl.errors import DataError

MAX_BYTES = 20_000_000
MAX_UNPACKED_BYTES = 50_000_000
MAX_CELLS = 1_000_000


class Row(NamedTuple):
    """A row with its line number, counted from 1, and its text if it comes from a text file."""

    line: int
    cells: list[str]
    text: str = ""

    @property
    def width(self) -> int:
        """The number of cells up to the last one that is not empty."""
        return max((j + 1 for j, cell in enumerate(self.cells) if cell), default=0)

    @property
    def is_quoted(self) -> bool:
        """Whether every cell is in quotes, as in a header that R writes."""
        return all(f'"{cell}"' in self.text for cell in self.cells if cell)


@dataclass
class Table:
    """All the rows of a file, until `find_samples` takes out the header and what is not data."""

    source: str
    rows: list[Row]
    separator: str | None = None  # A space stands for any white space. Only text has one.
    comments: list[Row] = field(default_factory=list)
    header: Row = field(default=Row(0, []))
    upper_names: list[str] = field(default_factory=list)  # From a second header, above the first.
    doubts: list[str] = field(default_factory=list)  # Warnings to issue if the reading succeeds.
    is_array: bool = False

    def column(self, position: int) -> list[str]:
        """Return the cells of a column."""
        return [row.cells[position] if position < len(row.cells) else "" for row in self.rows]

    def name(self, position: int) -> str:
        """Return the name of a column, which is empty if it has none."""
        return self.header.cells[position] if position < len(self.header.cells) else ""

    def label(self, position: int) -> str:
        """Return how messages call a column, which is also how `columns` selects it."""
        return show(self.name(position)) if self.name(position) else str(position)

    def where(self, row: Row) -> str:
        """Return the file and the line for the start of a message."""
        word = "row" if self.is_array else "line"
        return f"{self.source}, {word} {row.line}" if row.line else self.source

    def error(self, row: Row, message: str) -> DataError:
        """Return the error for a mistake in a row."""
        return DataError(f"{self.where(row)}: {message}")

    def doubt(self, row: Row, message: str) -> None:
        """Note that a row may have been taken wrongly."""
        self.doubts.append(f"{self.where(row)}: {message}")


def check_size(source: str, count: int) -> None:
    """Refuse a table that has more cells than the limit."""
    if count > MAX_CELLS:
        raise DataError(f"{source} has more than {MAX_CELLS:,} cells. Keep only those you need.")


def counted(count: int, noun: str) -> str:
    """Return a count with its noun, as in "1 cell" or "2 cells"."""
    return f"1 {noun}" if count == 1 else f"{count} {noun}s"


def show(*cells: str) -> str:
    """Quote cells for a message."""
    text = ",".join(cells)
    return repr(text if len(text) <= 60 else text[:57] + "...")
