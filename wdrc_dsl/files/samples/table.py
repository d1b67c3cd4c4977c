"""Turn the cells of a file into a rectangular table of samples."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass, field

import numpy as np

from wdrc_dsl.errors import DataError
from wdrc_dsl.files.samples.cells import Kind, Stored, kind_of
from wdrc_dsl.files.samples.grid import Grid, Row, check_cells, counted, error_at, show
from wdrc_dsl.files.samples.header import Header, filled_width, find_header, usual_kinds
from wdrc_dsl.files.samples.names import is_total


@dataclass
class Table:
    """The data rows of a file, column by column.

    `gaps` lists the blank lines among the data that could be missing samples.
    """

    source: str
    header: Header
    lines: list[int]
    columns: list[list[str]]
    separator: str | None = None
    gaps: list[int] = field(default_factory=list)
    row_word: str = "line"

    def name(self, position: int) -> str:
        """Return the name of a column, which is empty if it has none."""
        return self.header.names[position] if position < len(self.header.names) else ""

    def label(self, position: int) -> str:
        """Return how messages call a column, which is also how `columns` selects it."""
        return show(self.name(position)) if self.name(position) else str(position)

    def error(self, row: int, message: str) -> DataError:
        """Return the error for a mistake in a data row."""
        return DataError(f"{self.source}, {self.row_word} {self.lines[row]}: {message}")


def from_grid(grid: Grid) -> Table:
    """Return the table in a text file or a worksheet."""
    rows = [row for row in grid.rows if any(row.cells)]
    margin = min((next(j for j, cell in enumerate(row.cells) if cell) for row in rows), default=0)
    if margin:
        rows = [Row(row.line, row.cells[margin:]) for row in rows]
    kinds = usual_kinds(grid.source, rows)
    header = find_header(grid, rows, kinds)
    body = rows[header.start :]
    _check_totals(grid.source, body, kinds)
    if grid.separator is None:
        width = max(len(header.names), *(filled_width(row.cells) for row in body))
    else:
        width = len(header.names) or len(kinds)
        if header.names and len(rows[header.start - 1].cells) >= len(kinds):
            width = max(width, len(kinds))
        _check_widths(grid, body, width, kinds)
    check_cells(grid.source, width * len(body))
    columns = [[row.cells[j] if j < len(row.cells) else "" for row in body] for j in range(width)]
    lines = [row.line for row in body]
    gaps = _gaps(grid, header, lines, kinds)
    return Table(grid.source, header, lines, columns, grid.separator, gaps)


def from_array(source: str, array: np.ndarray) -> Table:
    """Return the table in a .npy file. The fields of a structured array are its names."""
    names = list(array.dtype.names or ())
    if array.size == 0 or array.ndim not in ((1,) if names else (1, 2)):
        raise DataError(f"{source} has shape {array.shape}. Save an array with one row per sample.")
    parts = [array[name] for name in names] if names else list(array.reshape(len(array), -1).T)
    columns: list[list[str]] = []
    for part in parts:
        if part.ndim == 1 and part.dtype.kind in "biuf":
            columns.append([Stored(value) for value in part.astype(float).tolist()])
        elif names and part.ndim == 1 and part.dtype.kind in "MU":
            columns.append([str(value) for value in part])
        else:
            raise DataError(f"{source} holds {array.dtype} values. Save an array of real numbers.")
    lines = list(range(1, len(array) + 1))
    return Table(source, Header(0, names=names), lines, columns, row_word="row")


def _check_widths(grid: Grid, body: list[Row], width: int, kinds: list[Kind]) -> None:
    """Refuse rows whose cells may have slipped into other columns."""
    needed = max(j for j, kind in enumerate(kinds) if kind is Kind.NUMBER) + 1
    if grid.separator == " " or all(len(row.cells) == needed for row in body):
        needed = width
    for line, cells in body:
        if len(cells) < min(needed, width):
            fix = "Fill in the missing value, or delete the line if it is not a sample."
        elif len(cells) > width and filled_width(cells) > width:
            fix = "Check the header, and that no number or text holds the separator."
        else:
            continue
        text = show((grid.separator or " ").join(cells))
        count = counted(len(cells), "cell")
        raise error_at(grid.source, line, f"{text} has {count}, but the table has {width}. {fix}")


def _check_totals(source: str, body: list[Row], kinds: list[Kind]) -> None:
    """Refuse totals and footers, which would pass for samples in the other columns."""
    fix = "Delete the line, or start it with #."
    for j, kind in enumerate(kinds):
        if kind is Kind.NUMBER and j > 0:
            continue
        labels = [row.cells[j] if j < len(row.cells) else "" for row in body]
        repeats = Counter(labels)  # A label that recurs, such as "average", is a category.
        for row, label in zip(body, labels, strict=True):
            if is_total(label) and (kind is not Kind.TEXT or (j == 0 and repeats[label] == 1)):
                raise error_at(source, row.line, f"{show(label)} is a total, not a sample. {fix}")
        if len(body) < 3 or len(kinds) == 1 or (j > 0 and kind is not Kind.DATE):
            continue
        dated = kind is not Kind.TEXT and all(kind_of(cell) is kind for cell in labels[-20:-1])
        unlabelled = kind is not Kind.NUMBER and not labels[-1] and repeats[""] == 1
        if unlabelled or (dated and kind_of(labels[-1]) is Kind.TEXT):
            text = show(" ".join(body[-1].cells).strip())
            message = f"{text} is unlike the rows above and may be a total or a footer."
            raise error_at(source, body[-1].line, f"{message} Correct or delete the line.")


def _gaps(grid: Grid, header: Header, lines: list[int], kinds: list[Kind]) -> list[int]:
    """Return the blank lines that look just as a sample with no values would."""
    if Kind.DATE in kinds or Kind.TEXT in kinds:
        return []
    first = header.line or lines[0]
    gaps = [
        line
        for line, cells in grid.rows
        if first < line < lines[-1] and not any(cells) and (cells or len(kinds) == 1)
    ]
    among = [line for line in gaps if line > lines[0]]
    double_spaced = len(lines) > 2 and among == [line + 1 for line in lines[:-1]]
    return [] if double_spaced else gaps
