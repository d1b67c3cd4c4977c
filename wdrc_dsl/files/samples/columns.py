"""Choose the columns of a table: those asked for, or those that hold data."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Literal

import numpy as np

from wdrc_dsl.files.samples import names
from wdrc_dsl.files.samples.cells import Kind, has_number, is_damaged, kind_of, to_number
from wdrc_dsl.files.samples.table import Table, counted, show

Layout = Mapping[str, Sequence[str]]
_MOST_COLUMNS_LISTED = 20


def requested(table: Table, column: str | int) -> int:
    """Return the position of a column that is given by name or position."""
    width = len(table.rows[0].cells)
    if isinstance(column, str):
        if (position := _find(table, column)) is not None:
            return position
    elif -width <= column < width:
        return column % width
    fix = "Choose among these" if table.header.cells else "It has no header, so add one"
    message = f"no column {column!r}; {_contents(table)}. {fix}, or give a position from 0."
    raise table.error(table.header, message)


def data_columns(table: Table) -> list[int]:
    """Return the positions of the columns that hold neither labels nor an index."""
    data, unclear = _sort_out(table)
    fix = "Say which columns to read, with `columns`."
    counts_from_zero = all(row.cells[0] == str(i) for i, row in enumerate(table.rows))
    if data and unclear == [0] and counts_from_zero and not table.header.cells:
        table.doubt(table.rows[0], f"left out column 0, which counts from 0 like an index. {fix}")
    elif unclear:
        raise table.error(table.rows[0], f"{_may_be_index(table, unclear[0])}. {fix}")
    if not data:
        problem = f"{_contents(table)}, which look like dates, labels or an index"
        raise table.error(table.header, f"no column of samples; {problem}. {fix}")
    return data


def for_layout(table: Table, layout: Layout) -> list[int]:
    """Return the positions of the entries of a model's disturbances."""
    labels = [label for entries in layout.values() for label in entries]
    found = [_find(table, label) for label in labels]
    matched = [position for position in found if position is not None]
    if len(set(matched)) == len(labels):
        return matched
    data, unclear = _sort_out(table)
    needs = f"the model needs {len(labels)}: {', '.join(labels)}"
    if len(data) == len(labels):
        in_place = all(at in (None, position) for at, position in zip(found, data, strict=True))
        # A header that counts z1, z2 from 1 names the entries z[0], z[1] in the same order.
        from_one = [[names.key(f"{name}{k + 1}") for k in range(len(data))] for name in layout]
        if in_place or [names.key(table.name(j)) for j in data] in from_one:
            return data
        needs += ", and the names that match are at other positions"
    elif unclear:
        message = f"{_may_be_index(table, unclear[0])}. Name the columns in a header; {needs}."
        raise table.error(table.rows[0], message)
    raise table.error(
        table.header,
        f"{_contents(table)}, with data in {len(data)}, but {needs}. "
        "Give the columns these names, or keep only these columns in this order.",
    )


def _contents(table: Table) -> str:
    width = len(table.rows[0].cells)
    labels = ", ".join(table.label(j) for j in range(min(width, _MOST_COLUMNS_LISTED)))
    more = ", ..." if width > _MOST_COLUMNS_LISTED else ""
    return f"the file has {counted(width, 'column')} ({labels}{more})"


def _may_be_index(table: Table, position: int) -> str:
    first = show(", ".join(table.column(position)[:3]))
    return f"column {table.label(position)}, which starts {first}, may be an index or data"


def _find(table: Table, name: str) -> int | None:
    found = names.find(name, table.header.cells) or names.find(name, table.upper_names)
    if len(found) > 1:
        listed = " and ".join(f"{table.label(j)} at position {j}" for j in found)
        message = f"{name!r} matches {listed}. Rename one, or give its position."
        raise table.error(table.header, message)
    return found[0] if found else None


def _sort_out(table: Table) -> tuple[list[int], list[int]]:
    """Return the positions of the data columns, and of those that may be an index or data."""
    numeric = [j for j in range(len(table.rows[0].cells)) if _is_numeric(table, j)]
    if table.is_array and not table.header.cells:
        return numeric, []  # A plain array is data throughout.
    roles = {j: _role(table, j, numeric) for j in numeric}
    return [j for j in roles if roles[j] == "data"], [j for j in roles if roles[j] == "unclear"]


def _is_numeric(table: Table, position: int) -> bool:
    """Tell whether a column is meant to hold numbers, even if they are damaged or missing."""
    name = table.name(position)
    filled = [cell for cell in table.column(position) if cell]
    present = [cell for cell in filled[:200] if kind_of(cell) is not Kind.MISSING]
    if names.NOTES.fullmatch(names.key(name)) or set(map(kind_of, present)) == {Kind.DATE}:
        return False
    if has_number(filled):
        return True
    if (name and names.is_index_name(name)) or not (name or filled):
        return False
    return 2 * sum(map(is_damaged, present)) >= len(present)


def _role(table: Table, position: int, numeric: list[int]) -> Literal["data", "index", "unclear"]:
    """Judge by its name and its values what one of the `numeric` columns is for."""
    name, alone = table.name(position), len(numeric) == 1
    if table.upper_names[position:] and names.is_calendar_name(table.upper_names[position]):
        name = table.upper_names[position]
    numbers = [to_number(cell) for cell in table.column(position)[:10_000]]
    values = np.array([number for number in numbers if number is not None and abs(number) < 1e300])
    steps = np.diff(values)
    whole = bool(np.all(values == np.round(values)))
    ordered = bool(np.all(steps > 0) or np.all(steps < 0))
    even = len(steps) > 1 and bool(np.allclose(steps, steps[0]))
    counting = whole and ordered and bool(np.all(np.abs(steps) == 1))
    if names.is_calendar_name(name):
        return "index" if whole or ordered else "unclear"
    if len(table.rows[0].cells) == 1:
        return "data"
    if table.header.cells and names.is_counter_name(name) and (name or position == 0):
        is_duration = name.lower().startswith("time") and not ordered
        if (whole and not is_duration) or (not alone and (ordered or not name)):
            return "index"
        return "data" if alone else "unclear"
    if alone or not ordered:
        return "data"
    if name and names.is_index_name(name):
        if even or (counting and list(values[:1]) in ([0], [1])):
            return "index"
        return "unclear" if len(values) >= 5 else "data"
    if name or position != numeric[0]:
        return "unclear" if counting and len(values) >= 5 else "data"
    dated = whole and bool(np.all((values > 19e6) & (values < 21e6)))  # Such as 20240131.
    if ((counting or dated) and len(values) >= 3) or ((whole or even) and len(values) >= 10):
        return "unclear"
    return "data"
