"""Convert a column to floats, working out its decimal mark."""

from __future__ import annotations

import math

import numpy as np

from wdrc_dsl.errors import DataError
from wdrc_dsl.files.samples.cells import Kind, kind_of, to_number
from wdrc_dsl.files.samples.grid import show
from wdrc_dsl.files.samples.table import Table


def to_floats(table: Table, position: int) -> np.ndarray:
    """Return the values of a column, all of which must be finite numbers."""
    cells = table.columns[position]
    mark = _decimal_mark(table, position)
    values = np.empty(len(cells))
    for row, cell in enumerate(cells):
        value = to_number(cell, mark)
        if value is None or not math.isfinite(value):
            raise _not_a_number(table, position, row, mark)
        values[row] = value
    return values


def _shown_mark(cells: list[str]) -> str | None:
    """Return the decimal mark of the first cell that can be read in only one way."""
    for cell in cells:
        if "." in cell or "," in cell or not cell.isascii():
            point, comma = to_number(cell, "."), to_number(cell, ",")
            if (point is None) != (comma is None):
                return "," if point is None else "."
    return None


def _decimal_mark(table: Table, position: int) -> str:
    cells = table.columns[position]
    if mark := _shown_mark(cells):
        return mark
    unclear = (
        row for row, cell in enumerate(cells) if to_number(cell, ".") != to_number(cell, ",")
    )
    row = next(unclear, None)
    if row is None:
        return "."
    cell = cells[row]
    marks = {mark for column in table.columns if (mark := _shown_mark(column[:1000]))}
    # "1.120" among values such as 963 is likelier to be grouped than to have decimals.
    grouped = any(len(other) == 3 and other.isdigit() for other in cells)
    if "." in cell and (table.separator == "," or marks == {"."}) and "," not in marks:
        return "."
    if marks == {","} or (marks == {"."} and (grouped or table.separator == ",")):
        return marks.pop()
    if "." in cell and table.separator != ";" and not grouped and not marks:
        return "."
    small, large = sorted(to_number(cell, mark) or 0.0 for mark in ".,")
    raise table.error(
        row,
        f"{show(cell)} in column {table.label(position)} may mean {small:g} or {large:g}. "
        "Save the numbers without thousands separators, or with other than three decimals.",
    )


def _not_a_number(table: Table, position: int, row: int, mark: str) -> DataError:
    cell, column = table.columns[position][row], f"column {table.label(position)}"
    kind = kind_of(cell)
    fix = "Fill in the value or delete the row."
    if kind is Kind.EMPTY:
        if table.separator is None:
            fix += " If it is a formula, save the file from a spreadsheet to store its value."
        return table.error(row, f"{column} is empty, so a value is missing. {fix}")
    if kind is Kind.MISSING or to_number(cell, mark) is not None:
        problem = f"is a missing or infinite value. {fix}"
    elif kind is Kind.NUMBER:
        usual = "point" if mark == "." else "comma"
        problem = f"does not fit the decimal {usual} of other rows. Use one decimal mark."
    elif kind is Kind.DATE:
        problem = "is a date or a time, not a number. Correct it or choose another column."
    else:
        problem = "is not a number. Write it like -1.5, or delete the row if it is not a sample."
    return table.error(row, f"{show(cell)} in {column} {problem}")
