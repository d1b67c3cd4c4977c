"""Tell the samples in a table from its titles, header, totals and further tables."""

from __future__ import annotations

import re
from collections import Counter
from itertools import groupby, zip_longest

from wdrc_dsl.errors import DataError
from wdrc_dsl.files.samples.cells import Kind, has_number, is_damaged, is_number, kind_of, to_number
from wdrc_dsl.files.samples.names import TOTAL, UNIT, is_index_name
from wdrc_dsl.files.samples.table import Row, Table, check_size, counted, show

_INTEGER = re.compile(r"[+-]?\d+")
_YEAR = re.compile(r"(?:19|20)\d\d")
_ROWS_INSPECTED = 200
#: The kinds of a top left cell and of the labels below it that suggest a header.
_CORNERS = {(Kind.EMPTY, Kind.DATE), (Kind.EMPTY, Kind.TEXT), (Kind.TEXT, Kind.DATE)}


def find_samples(table: Table, drop: bool) -> None:
    """Set the header of a table, and keep only its samples, as rows of equal length."""
    blank = [row for row in table.rows if not any(row.cells)]
    rows = [row for row in table.rows if any(row.cells)]
    if not rows:
        raise DataError(f"{table.source} is empty, apart from any blank lines and comments.")
    if not any(has_number(row.cells) for row in rows):
        raise table.error(rows[-1], "the file has no rows of numbers. Add a row per sample.")
    while not any(row.cells[0] for row in rows):
        rows = [row._replace(cells=row.cells[1:]) for row in rows]
    table.rows = _first_table(table, rows)
    kinds = _usual_kinds(table.rows)
    _take_header(table, kinds)
    _refuse_totals(table, kinds)
    _even_out(table, kinds, drop)
    for row in table.comments:
        may_be_label = kinds[0] is Kind.TEXT and row.width == len(kinds) and row.cells[0].isdigit()
        if may_be_label and row.line > table.header.line:
            table.doubt(row, "skipped this as a comment. If it is a sample, quote its label.")
    if Kind.DATE not in kinds and Kind.TEXT not in kinds:
        _doubt_blank_rows(table, [row for row in blank if row.cells or len(kinds) == 1])


def _usual_kinds(rows: list[Row]) -> list[Kind]:
    """Return what each column mostly holds, judged by rows that have a number."""
    spread = rows[:: len(rows) // _ROWS_INSPECTED + 1]
    numeric = [r for r in spread if has_number(r.cells)] or [r for r in rows if has_number(r.cells)]
    widths = Counter(row.width for row in numeric)
    width = max(widths, key=lambda width: (widths[width], width))
    usual = [row.cells for row in reversed(numeric) if row.width == width]
    counts = [Counter(kind_of(cells[j]) for cells in usual) for j in range(width)]
    return [max(seen, key=lambda kind: (seen[kind], kind is Kind.NUMBER)) for seen in counts]


def _compare(row: Row, kinds: list[Kind]) -> list[tuple[Kind, Kind]]:
    """Pair the kind of each filled cell with the usual kind of its column."""
    return [(kind_of(cell), usual) for cell, usual in zip(row.cells, kinds, strict=False) if cell]


def _is_sample(row: Row, kinds: list[Kind]) -> bool:
    """Tell a sample from a title or a detail such as `Rows,12`."""
    found = _compare(row, kinds)
    if (Kind.NUMBER, Kind.NUMBER) not in found:
        return False
    first, usual = found[0]
    is_label = usual is Kind.TEXT and len(row.cells) >= len(kinds) and row.cells[0][-1:] != ":"
    if first is Kind.TEXT and not is_label:
        return False
    return len(found) >= min(2, len(kinds) - kinds.count(Kind.EMPTY))


def _first_table(table: Table, rows: list[Row]) -> list[Row]:
    """Return the rows up to a header that is repeated, or that follows a blank line or a title."""
    runs = [list(run) for _, run in groupby(rows, key=lambda row: has_number(row.cells))]
    end = 0
    for before, run, after in zip(runs, runs[1:], runs[2:], strict=False):
        end += len(before)
        is_set_apart = after[0].line - before[-1].line > len(run) + 1
        is_repeat = any(row.cells == runs[0][-1].cells for row in run)
        has_title = len(run[0].cells) < len(run[-1].cells)
        if has_number(run[0].cells) or not (is_set_apart or is_repeat or has_title):
            continue
        kinds = _usual_kinds(before)
        has_names = any((Kind.TEXT, Kind.NUMBER) in _compare(row, kinds) for row in run)
        is_title = len(run[0].cells) < len(kinds) and kind_of(run[0].cells[0]) is Kind.TEXT
        if not (has_names or is_title):
            continue  # These are samples whose values are missing.
        may_be_details = len(before) == 1 or kinds[0] is Kind.TEXT  # Such as "Latitude,47.6".
        if not may_be_details or _is_sample(before[-1], _usual_kinds(after)):
            message = "another table starts here, and only the first was read."
            table.doubt(run[0], f"{message} To read it, save it as a file of its own.")
            return rows[:end]
        if 1 < len(before) < end and rows[end - len(before) - 1].width == len(kinds):
            message = "took this for details of the table below, and skipped it."
            table.doubt(before[0], f"{message} If it has samples, save it as a file of its own.")
    return rows


def _take_header(table: Table, kinds: list[Kind]) -> None:
    """Move the column names from the rows to the header, and discard the titles."""
    rows = table.rows
    start = next((i for i, row in enumerate(rows) if _is_sample(row, kinds)), len(rows) - 1)
    while start and not _is_heading(rows, start - 1, kinds):
        start -= 1  # A row with missing or damaged values is a sample, to be reported later.
    above, table.rows = rows[max(start - 3, 0) : start], rows[start:]
    if not (above and above[-1].width > 1) and _starts_with_names(table, kinds, start == 0):
        above = [table.rows.pop(0)]
    while len(above) > 1 and _gives_units(above[-1], above[-2], kinds):
        lower, upper = above.pop(), above.pop()
        merged = [name or unit for name, unit in zip_longest(upper.cells, lower.cells)]
        above.append(upper._replace(cells=merged[: len(upper.cells)]))
    if above and (names := _as_names(table, above[-1], kinds)):
        table.header = above[-1]._replace(cells=names)
        if len(above) > 1 and above[-2].line + 1 == table.header.line:
            upper_names = above[-2].cells[: above[-2].width]
            if len(upper_names) == len(names) == len(set(upper_names) - {""}):
                table.upper_names = upper_names
        return
    for comment in table.comments:  # numpy.savetxt writes its header as a comment.
        if comment.line + 1 == rows[start].line and len(comment.cells) == len(kinds):
            table.header = comment


def _is_heading(rows: list[Row], i: int, kinds: list[Kind]) -> bool:
    """Tell whether a row above the first complete sample is a header or a title."""
    row, found = rows[i], _compare(rows[i], kinds)
    if len(kinds) == 1 and found == [(Kind.TEXT, Kind.NUMBER)]:
        under_row = i > 0 and rows[i - 1].line + 1 == row.line
        ends_in_number = re.fullmatch(rf"\S+ (?!{_YEAR.pattern}$)[+-]?\d+", row.cells[0])
        return not (is_damaged(row.cells[0]) or (under_row and ends_in_number))
    if (Kind.DATE, Kind.DATE) in found or (Kind.DATE, Kind.NUMBER) in found[:1]:
        return False
    if (Kind.NUMBER, Kind.NUMBER) in found:  # Details such as "Rows,12" end with a blank line.
        is_set_apart = row.line + 1 < rows[i + 1].line and len(row.cells) < len(kinds)
        return is_set_apart and found[0][0] is Kind.TEXT
    if (Kind.TEXT, Kind.NUMBER) in found or (Kind.TEXT, Kind.DATE) in found or not found:
        return True
    # A label without values is a missing sample if names stand above it, and else a title.
    under_names = i > 0 and rows[i - 1].width > 1
    return not under_names and all(kind is Kind.TEXT for kind, _ in found)


def _starts_with_names(table: Table, kinds: list[Kind], is_on_top: bool) -> bool:
    """Tell whether the first row is a header although it has numbers, and warn if in doubt."""
    top, *below = table.rows[:_ROWS_INSPECTED]
    corner = top.cells[0]
    names = top.cells if is_number(corner) else top.cells[1:]
    if not below or not names:
        return False
    first = int(names[0]) if _YEAR.fullmatch(names[0]) else 0
    is_numbered = names == [str(first + j) for j in range(len(names))]
    is_like_pandas = is_on_top and is_numbered and first == 0  # It names columns 0, 1, ...
    if (
        (len(corner) > 1 and is_index_name(corner) and all(map(str.isdigit, names)))
        or (top.is_quoted and not below[0].is_quoted and "," not in "".join(top.cells))  # From R.
        or (is_like_pandas and not corner)
    ):
        return True
    if is_like_pandas and corner == "0":
        cells = [cell for row in below for cell in row.cells]
        if not any(map(_INTEGER.fullmatch, cells)):  # pandas writes the float 3 as 3.0.
            is_precise = max(map(len, cells)) >= 10
            if len(names) > (1 if is_precise else 2) or any(x.endswith(".0") for x in cells):
                return True
            if is_precise:
                raise table.error(top, "'0' may be a sample or a header. Put a name on line 1.")
        is_header, is_in_doubt = len(names) > 2, len(names) > 1 or _is_stray_zero(cells)
    elif (kind_of(corner), kinds[0]) in _CORNERS or (not corner and below[0].cells[0] == "0"):
        is_header, is_in_doubt = "." not in "".join(names), True
    else:
        is_header, is_in_doubt = False, is_numbered and len(names) > 1
    if is_in_doubt:
        taken = "the header" if is_header else "a sample"
        message = f"{show(*top.cells)} may be a header or a sample, and was read as {taken}."
        table.doubt(top, f"{message} Replace a header with names, or put names above a sample.")
    return is_header


def _is_stray_zero(cells: list[str]) -> bool:
    """Tell whether pandas may have written these cells, and a 0 above them is out of line."""
    values = [to_number(cell, ".") or 0.0 for cell in cells]
    rises_from_zero = values == sorted(values) and 0 <= 2 * values[0] <= values[-1]
    return len({"." in cell for cell in cells if is_number(cell)}) == 1 and not rises_from_zero


def _gives_units(lower: Row, upper: Row, kinds: list[Kind]) -> bool:
    """Tell whether a row gives the units, or the name of the index, for the names above it."""
    if upper.line + 1 != lower.line or upper.width < len(kinds):
        return False
    if len(kinds) == 1 and (len(lower.cells[0]) == 1 or " " in upper.cells[0]):
        return lower.cells[0].startswith(("(", "[", "%"))
    under = [cell for cell, kind in zip(lower.cells, kinds, strict=False) if kind is Kind.NUMBER]
    names_index = not upper.cells[0] and lower.width == 1
    return names_index or all(UNIT.fullmatch(cell) for cell in under if kind_of(cell) is Kind.TEXT)


def _as_names(table: Table, row: Row, kinds: list[Kind]) -> list[str]:
    """Return the names in the row above the samples, or none if it is a title."""
    names, width, first = row.cells[: row.width], len(kinds), table.rows[0]
    if len(row.cells) == width - 1 and row.line + 1 == first.line:
        labels = table.column(0)[:3]
        is_counted = labels == ["1", "2", "3"][: len(labels)]
        is_quoted = row.is_quoted and first.text.startswith('"') and not first.is_quoted
        if is_counted or is_quoted or (kinds[0] is Kind.TEXT and width > 2):
            return ["", *names]  # R's write.table leaves out the cell above the row names.
    if len(names) == width:
        return names
    is_set_apart = row.line + 1 < first.line and len(row.cells) < width
    return [] if len(names) == 1 or table.separator == " " or is_set_apart else names


def _refuse_totals(table: Table, kinds: list[Kind]) -> None:
    """Refuse totals and footers, which would pass for samples in the other columns."""
    fix = "Delete the line, or start it with #."
    for j, kind in enumerate(kinds):
        if kind is Kind.NUMBER and j > 0:
            continue
        labels = table.column(j)
        repeats = Counter(labels)  # A label that recurs, such as "average", is a category.
        for row, label in zip(table.rows, labels, strict=True):
            is_category = kind is Kind.TEXT and (j > 0 or repeats[label] > 1)
            if TOTAL.fullmatch(label) and not is_category:
                raise table.error(row, f"{show(label)} is a total, not a sample. {fix}")
        if len(labels) < 3 or len(kinds) == 1 or (j > 0 and kind is not Kind.DATE):
            continue
        is_regular = kind is not Kind.TEXT and all(kind_of(x) is kind for x in labels[-20:-1])
        is_unlabelled = kind is not Kind.NUMBER and not labels[-1] and repeats[""] == 1
        if is_unlabelled or (is_regular and kind_of(labels[-1]) is Kind.TEXT):
            last = table.rows[-1]
            raise table.error(last, f"{show(*last.cells)} may be a total or a footer. {fix}")


def _even_out(table: Table, kinds: list[Kind], drop: bool) -> None:
    """Give all rows the same length, and refuse those whose cells may have slipped sideways."""
    rows, header = table.rows, table.header
    if table.separator is None:
        width, needed = max(len(header.cells), *(row.width for row in rows)), 0
    else:
        width = len(header.cells) or len(kinds)
        if header.text.endswith(table.separator):  # The last columns have empty names.
            width = max(width, len(kinds))
        needed = max(j for j, kind in enumerate(kinds) if kind is Kind.NUMBER) + 1
        if table.separator == " " or all(len(row.cells) == needed for row in rows):
            needed = width
    check_size(table.source, width * len(rows))
    for row in rows:
        count = len(row.cells)
        is_short = count < min(needed, width)
        if is_short and drop:
            row.cells.clear()
        elif is_short or any(row.cells[width:]):
            fix = "Check the header, and that no number or text holds the separator."
            if is_short:
                fix = 'Fill in the row, or pass missing="drop" to leave out such rows.'
            problem = f"has {counted(count, 'cell')}, but the table has {width}"
            raise table.error(row, f"{show(row.text)} {problem}. {fix}")
        row.cells[:] = (row.cells + [""] * width)[:width]


def _doubt_blank_rows(table: Table, blank: list[Row]) -> None:
    """Warn of blank rows, which look just as a sample without values would."""
    lines = [row.line for row in table.rows]
    gaps = [row for row in blank if (table.header.line or lines[0]) < row.line < lines[-1]]
    among = [row.line for row in gaps if row.line > lines[0]]
    is_double_spaced = len(lines) > 2 and among == [line + 1 for line in lines[:-1]]
    if gaps and not is_double_spaced:
        more = f" and {len(gaps) - 1} more" if len(gaps) > 1 else ""
        table.doubts.append(
            f"{table.source}: skipped blank line {gaps[0].line}{more} among the samples. "
            "Fill it in if a value is missing there, or else delete it."
        )
