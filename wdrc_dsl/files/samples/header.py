"""Find where the data start, and the column names above them."""

from __future__ import annotations

import re
from collections import Counter
from dataclasses import dataclass, field

from wdrc_dsl.errors import DataError
from wdrc_dsl.files.samples.cells import Kind, is_damaged_number, is_number, kind_of
from wdrc_dsl.files.samples.grid import Grid, Row, error_at, show
from wdrc_dsl.files.samples.names import is_index_name, is_unit


@dataclass
class Header:
    """The names of the columns, if any, and the position of the first data row.

    `upper` holds the row above the names when it could be the names as well.
    """

    start: int
    line: int = 0
    names: list[str] = field(default_factory=list)
    upper: list[str] = field(default_factory=list)


def filled_width(cells: list[str]) -> int:
    """Return the number of cells up to the last one that is not empty."""
    width = len(cells)
    while width and not cells[width - 1]:
        width -= 1
    return width


def usual_kinds(source: str, rows: list[Row]) -> list[Kind]:
    """Return what each column mostly holds, judged by rows that have a number."""
    spread = rows[:: len(rows) // 200 + 1]
    sample = [row.cells for row in reversed(spread) if any(map(is_number, row.cells))]
    if not sample:
        if not rows:
            raise DataError(f"{source} is empty apart from blank lines and comments.")
        last = show(" ".join(rows[-1].cells).strip())
        message = f"the file ends with {last} and has no rows of numbers. Add a row per sample."
        raise error_at(source, rows[-1].line, message)
    counts = Counter(map(filled_width, sample))
    width = max(counts, key=lambda width: (counts[width], width))
    usual = [cells for cells in sample if filled_width(cells) == width]
    kinds = [Counter(kind_of(cells[j]) for cells in usual) for j in range(width)]
    return [max(seen, key=lambda kind: (seen[kind], kind is Kind.NUMBER)) for seen in kinds]


def find_header(grid: Grid, rows: list[Row], kinds: list[Kind]) -> Header:
    """Split the rows that are not blank into titles, header and data."""
    first = next((i for i, row in enumerate(rows) if _is_data(row.cells, kinds)), len(rows) - 1)
    if _has_numbered_names(grid.source, rows[first : first + 200], kinds, first == 0):
        return Header(first + 1, rows[first].line, rows[first].cells)
    start = first
    # Rows with missing or damaged values belong to the data, where they are reported.
    while start and not _is_heading(rows, start - 1, kinds):
        start -= 1
    top = rows[start].cells
    labelled = len(top[0]) > 1 and is_index_name(top[0]) and len(kinds) > 1
    if labelled and start < len(rows) - 1 and all(map(str.isdigit, top[1:])):
        under_names = start > 0 and filled_width(rows[start - 1].cells) > 1
        if not under_names:
            return Header(start + 1, rows[start].line, top)  # Such as "hour,2023,2024".
    above = rows[max(start - 3, 0) : start]
    while len(above) > 1 and _adds_to(above[-1], above[-2], kinds):
        lower, upper = above.pop(), above.pop()
        extra = lower.cells + [""] * len(upper.cells)
        above.append(Row(upper.line, [name or extra[j] for j, name in enumerate(upper.cells)]))
    if above and (names := _as_names(grid, above[-1], rows[start:], kinds)):
        header = Header(start, above[-1].line, names)
        if len(above) > 1 and above[-2].line + 1 == header.line:
            upper_names = above[-2].cells[: filled_width(above[-2].cells)]
            if len(upper_names) == len(names) == len(set(upper_names) - {""}):
                header.upper = upper_names
        return header
    for comment in grid.comments:
        if comment.line + 1 == rows[start].line and len(comment.cells) == len(kinds):
            return Header(start, comment.line, comment.cells)
    return Header(start)


def _is_data(cells: list[str], kinds: list[Kind]) -> bool:
    """Tell a row of data from a title or a line such as `Rows,12`."""
    found = [(kind_of(cell), usual) for cell, usual in zip(cells, kinds, strict=False) if cell]
    if not found or len(found) < min(2, len(kinds) - kinds.count(Kind.EMPTY)):
        return False
    if found[0][0] is Kind.TEXT and (found[0][1] is not Kind.TEXT or len(cells) < len(kinds)):
        return False
    if found[0][0] is Kind.TEXT and cells[0].endswith(":"):
        return False
    return (Kind.NUMBER, Kind.NUMBER) in found


def _is_heading(rows: list[Row], position: int, kinds: list[Kind]) -> bool:
    """Tell whether a row above the first complete one is a header or a title."""
    cells = rows[position].cells
    found = [(kind_of(cell), usual) for cell, usual in zip(cells, kinds, strict=False) if cell]
    under_row = position > 0 and rows[position - 1].line + 1 == rows[position].line
    if len(kinds) == 1 and found == [(Kind.TEXT, Kind.NUMBER)]:
        ends_in_number = re.fullmatch(r"\S+ (?!(19|20)\d\d$)[+-]?\d+", cells[0])
        return not (is_damaged_number(cells[0]) or (under_row and ends_in_number))
    if (Kind.DATE, Kind.DATE) in found or (Kind.DATE, Kind.NUMBER) in found[:1]:
        return False
    words = found.count((Kind.TEXT, Kind.NUMBER))
    numbers = found.count((Kind.NUMBER, Kind.NUMBER))
    if numbers:  # Export details end with a blank line, and a few names may be numbers.
        set_apart = rows[position].line + 1 < rows[position + 1].line and len(cells) < len(kinds)
        return set_apart and found[0][0] is Kind.TEXT
    if words or (Kind.TEXT, Kind.DATE) in found or not found:
        return True
    # A label without values is a sample that is missing, if names stand above it.
    under_names = position > 0 and filled_width(rows[position - 1].cells) > 1
    return not under_names and all(kind is Kind.TEXT for kind, _ in found)


def _has_numbered_names(source: str, rows: list[Row], kinds: list[Kind], on_top: bool) -> bool:
    """Recognise the names 0, 1, ... that pandas gives to unnamed columns."""
    cells = rows[0].cells
    indexed = not cells[0]
    names = cells[1:] if indexed else cells
    if not on_top or len(rows) < 2 or names != [str(j) for j in range(len(names))]:
        return False
    if indexed:
        return kinds[0] is not Kind.EMPTY
    below = [cell for row in rows[1:] for cell in row.cells]
    if not any(re.fullmatch(r"[+-]?\d+", cell) for cell in below):
        if len(names) > 2 or any(cell.endswith(".0") for cell in below):
            return True
        if max(map(len, below)) < 10:
            return False
    elif len(names) < 3:
        return False
    raise error_at(
        source,
        rows[0].line,
        f"{show(','.join(cells))} may be a sample or the column numbers that pandas writes. "
        "Replace it with names, or put a line of names above it.",
    )


def _adds_to(lower: Row, upper: Row, kinds: list[Kind]) -> bool:
    """Tell whether a row gives the units, or the name of the index, for the names above it."""
    if upper.line + 1 != lower.line or filled_width(upper.cells) < len(kinds):
        return False
    if len(kinds) == 1 and (len(lower.cells[0]) == 1 or " " in upper.cells[0]):
        return lower.cells[0].startswith(("(", "[", "%"))
    under = [cell for cell, kind in zip(lower.cells, kinds, strict=False) if kind is Kind.NUMBER]
    words = [cell for cell in under if kind_of(cell) is Kind.TEXT]
    only_index = not upper.cells[0] and filled_width(lower.cells) == 1
    return only_index or all(map(is_unit, words))


def _as_names(grid: Grid, row: Row, data: list[Row], kinds: list[Kind]) -> list[str]:
    """Return the names in the row above the data, or none if it is a title."""
    names, width = row.cells[: filled_width(row.cells)], len(kinds)
    if len(row.cells) == width - 1 and row.line + 1 == data[0].line:
        labels = [sample.cells[0] for sample in data[:3]]
        if labels == ["1", "2", "3"][: len(labels)] or (kinds[0] is Kind.TEXT and width > 2):
            return ["", *names]  # R leaves out the cell above the row names.
    if len(names) == width:
        return names
    if len(names) == 1 or row.line + 1 < data[0].line or grid.separator == " ":
        lone_name = len(row.cells) >= width and grid.separator != " " and len(names) > 1
        return names if lone_name else []
    return names
