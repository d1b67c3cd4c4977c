"""Convert the chosen columns to floats, with their decimal marks and their missing values."""

from __future__ import annotations

import math
import re
from itertools import filterfalse

import numpy as np

from wdrc_dsl.arrays import Floats
from wdrc_dsl.files.samples.cells import UNSTORED, Code, Kind, kind_of, to_number
from wdrc_dsl.files.samples.table import Table, counted, show

#: Numbers that data providers write in place of a missing value, formatted with `.7g`.
_USUAL_CODE = re.compile(
    r"-9+\.9+|-99+|99+\.9+|999+|-999\.25|-([78])\1{2,}|-?3276[78]|-?(1|9\.9\d*)e\+[23]\d"
)
_INFINITY = re.compile(r"[+-]?(?:inf|infinity|∞)", re.IGNORECASE)


def mark_codes(table: Table, na_values: list[str | float]) -> list[float]:
    """Mark the cells that are listed as text, and return the codes that are numbers."""
    words = {code.strip() for code in na_values if isinstance(code, str)}
    for row in table.rows:
        row.cells[:] = [Code(cell) if cell in words else cell for cell in row.cells]
    numbers = [to_number(code.strip()) if isinstance(code, str) else code for code in na_values]
    codes = [float(number) for number in numbers if number is not None]
    with np.errstate(over="ignore"):  # An array may hold the codes in single precision.
        return codes + np.array(codes, np.float32).tolist() if table.is_array else codes


def to_samples(table: Table, positions: list[int], codes: list[float], drop: bool) -> Floats:
    """Return an (N, d) array. Numbers in `codes` are missing, and `drop` leaves out their rows."""
    samples = np.column_stack([_to_floats(table, position, codes) for position in positions])
    gaps = np.argwhere(np.isnan(samples))
    if len(gaps):
        row, position = table.rows[gaps[0][0]], positions[gaps[0][1]]
        cell, column = row.cells[position], f"column {table.label(position)}"
        problem = f"{show(cell)} in {column} is a missing value" if cell else f"{column} is empty"
        complete = ~np.isnan(samples).any(axis=1)
        rows = f"{np.count_nonzero(~complete)} of {counted(len(samples), 'row')}"
        if not complete.any():
            raise table.error(row, f"{problem}, and no row is complete. Choose other columns.")
        if not drop:
            fix = 'Pass missing="drop" (--missing drop) to leave out such rows, or fill them in.'
            count = counted(len(gaps), "missing value")
            raise table.error(row, f"{problem}. In all: {count}, in {rows}. {fix}")
        table.doubt(row, f"left out {rows} for missing values, starting with this one.")
        samples = samples[complete]
    for position, values in zip(positions, samples.T, strict=True):
        for code in _suspected_codes(values):
            table.doubts.append(
                f"{table.source}: {code:.7g} in column {table.label(position)} looks like a code "
                f"for a missing value, but was read as a number. If it is one, pass na_values="
                f'[{code:.7g}] and missing="drop" (--na-values={code:.7g} --missing drop).'
            )
    return samples


def _to_floats(table: Table, position: int, codes: list[float]) -> Floats:
    """Return the values of a column, with NaN for the missing ones."""
    mark, column = _decimal_mark(table, position), f"column {table.label(position)}"
    values = np.full(len(table.rows), np.nan)
    for i, row in enumerate(table.rows):
        cell = row.cells[position]
        value = to_number(cell, mark)
        if value is None and _INFINITY.fullmatch(cell) and not isinstance(cell, Code):
            value = -math.inf if cell.startswith("-") else math.inf
        if value is not None and value not in codes:
            values[i] = value
        if cell == UNSTORED:
            fix = "Open the workbook in a spreadsheet and save it, so that the value is stored."
            raise table.error(row, f"{column} is empty, since its formula has no value. {fix}")
        if math.isinf(values[i]):
            problem = "is infinite. Correct it, or list it in `na_values`"
        elif value is not None or kind_of(cell) in (Kind.EMPTY, Kind.MISSING):
            continue
        elif kind_of(cell) is Kind.NUMBER:
            usual = "point" if mark == "." else "comma"
            problem = f"does not fit the decimal {usual} of other rows. Use one decimal mark"
        else:
            problem = (
                "is not a number. Write it like -1.5, or list it in `na_values` if it marks a "
                "missing value. If another table starts here, put a blank line above it"
            )
        raise table.error(row, f"{show(cell)} in {column} {problem}.")
    return values


def _shown_mark(cells: list[str]) -> str | None:
    """Return the decimal mark of the first cell that can be read in only one way."""
    for cell in filterfalse(str.isdigit, cells):
        point, comma = to_number(cell, "."), to_number(cell, ",")
        if (point is None) != (comma is None):
            return "," if point is None else "."
    return None


def _decimal_mark(table: Table, position: int) -> str:
    """Return the mark that the column shows, or else the one that the rest of the file implies."""
    cells = table.column(position)
    if mark := _shown_mark(cells):
        return mark
    marked = (i for i, cell in enumerate(cells) if re.search("[.,\uff0e]", cell))
    i = next((i for i in marked if to_number(cells[i], ".") != to_number(cells[i], ",")), None)
    if i is None:
        return "."
    row, cell = table.rows[i], cells[i]
    own = "." if "." in cell else ","
    marks = {_shown_mark(table.column(j)[:1000]) for j in range(len(row.cells))} - {None}
    # "1.120" among values such as 963 is likelier to be grouped than to have decimals.
    is_grouped = any(len(other) == 3 and other.isdigit() for other in cells)
    if marks == {","}:
        return ","
    if marks == {"."} and (own == "." or is_grouped or table.separator == ","):
        return "."
    if not marks:
        is_from_r = table.header.line and table.header.is_quoted and f'"{cell}"' not in row.text
        is_standard = table.separator == "," or (table.separator != ";" and not is_grouped)
        if is_from_r or (own == "." and is_standard):
            return own
    small, large = sorted(to_number(cell, mark) or 0.0 for mark in ".,")
    raise table.error(
        row,
        f"{show(cell)} in column {table.label(position)} may mean {small:g} or {large:g}. "
        "Save the numbers without thousands separators, or with other than three decimals.",
    )


def _suspected_codes(values: Floats) -> list[float]:
    """Return the usual codes that lie far beyond the other values, or beyond them repeatedly."""
    distinct, counts = np.unique(values, return_counts=True)
    is_code = np.array([bool(_USUAL_CODE.fullmatch(f"{value:.7g}")) for value in distinct])
    low, high = distinct[~is_code].min(initial=0), distinct[~is_code].max(initial=0)
    is_far = (distinct < 2 * low) | (distinct > 2 * high)
    is_repeated_beyond = (counts > 1) & ((distinct < low) | (distinct > high))
    suspects = distinct[is_code & (is_far | is_repeated_beyond)]
    return suspects.tolist() if len(suspects) < max(len(distinct), 2) and len(values) > 1 else []
