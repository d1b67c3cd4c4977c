"""Find the separator of a text file and split it into cells."""

from __future__ import annotations

import csv
import re
from collections.abc import Iterator
from itertools import pairwise

from wdrc_dsl.files.samples.cells import Kind, is_number, kind_of
from wdrc_dsl.files.samples.grid import Grid, Row, check_cells, error_at, show
from wdrc_dsl.files.samples.names import is_index_name

_ONE_COLUMN = "\0"  # Decoded text never holds it.
_DECLARATION = re.compile(r'"?sep=(.)"?[,;\t ]*', re.IGNORECASE)
_DECORATION = re.compile(r"```\w*|[-=+|: ]{4,}")
_END_COMMENT = re.compile(r'(?<=\d) +# [^,;\t|"]*$')
_WORD = re.compile(r'"([^"]*)"|(\d+[-/.]\d+[-/.]\d+ \d+:[^ \t]+|[^ \t]+)')
_PAIR = re.compile(r"([+-]?\d+),(\d+)")


def split_text(source: str, text: str, expects_pairs: bool) -> Grid:
    """Split text into rows. `expects_pairs` says that the caller needs two or more columns."""
    text = text.rstrip("\n")
    check_cells(source, max(map(text.count, "\n,;\t")))
    lines, comments, separator = [], [], None
    all_lines = text.split("\n")
    for number, line in enumerate(all_lines, 1):
        bare = line.strip()
        if declared := _DECLARATION.fullmatch(line):
            separator = declared[1]
        elif _is_comment(bare):
            comments.append((number, bare.lstrip("#%/ ")))
        elif not _DECORATION.fullmatch(bare) or _is_among_numbers(all_lines, number - 1):
            lines.append((number, _END_COMMENT.sub("", line) if "#" in line else line))
    if separator is None:
        filled = [(number, line) for number, line in lines if line.strip()]
        separator = _find_separator([line for _, line in filled[:100] + filled[100:][-100:]])
        if comments and filled and comments[-1][0] + 1 == filled[0][0]:
            names = comments[-1][1]
            if names and " " not in names and not is_number(names):
                filled.insert(0, comments[-1])  # The header of numpy.savetxt.
        if separator in ", " and _is_one_column(source, filled, separator, expects_pairs):
            separator = _ONE_COLUMN
    rows, count = [], 0
    for row in _rows(source, lines, separator):
        count += len(row.cells)
        check_cells(source, count)
        rows.append(row)
    return Grid(source, rows, separator, [Row(n, _split(c, separator)) for n, c in comments])


def _is_comment(line: str) -> bool:
    if not line.startswith(("#", "% ", "//")):
        return False
    # A spreadsheet's #N/A is a missing value, and must not vanish as a comment.
    first = re.split(r"[,;\t ]", line, maxsplit=1)[0]
    return not first.strip("#") or kind_of(first) is not Kind.MISSING


def _is_among_numbers(lines: list[str], position: int) -> bool:
    """Tell a row of dashes that stands for a missing value from a rule under the header."""
    neighbours = lines[max(position - 1, 0) : position + 2 : 2]
    return position > 0 and sum(is_number(line.strip()) for line in neighbours) == 2


def _split(line: str, separator: str) -> list[str]:
    if separator == " ":
        return [quoted or word for quoted, word in _WORD.findall(line)]
    try:
        cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
    except csv.Error:
        cells = [line]
    return [cell.strip() for cell in cells]


def _rows(source: str, lines: list[tuple[int, str]], separator: str) -> Iterator[Row]:
    if separator == " ":
        for number, line in lines:
            cells = _split(line, separator)
            if len(cells) > 1 and "  " in line.strip() and not any(map(is_number, cells)):
                spaced = re.split(r" {2,}", line.strip())  # Aligned names may hold single spaces.
                if len(spaced) == len(_split(lines[-1][1], " ")):
                    cells = spaced
            yield Row(number, ['""'] if cells == [""] else cells)
        return
    reader = csv.reader(
        (line + "\n" for _, line in lines), delimiter=separator, skipinitialspace=True
    )
    start = 0
    try:
        for cells in reader:
            number, line = lines[start]
            if reader.line_num > start + 1:
                joined = "".join(line for _, line in lines[start : reader.line_num])
                if joined.count('"') % 2:
                    raise csv.Error("a quote is never closed")
            start = reader.line_num
            if line.strip() == '""':  # How pandas and the csv module write a lone missing value.
                yield Row(number, ['""'])
            else:
                yield Row(number, [cell.strip() for cell in cells] if line.strip(" ") else [])
    except csv.Error as error:
        number, line = lines[start]
        message = f"{show(line)} cannot be split into cells: {error}. Check its quotes."
        raise error_at(source, number, message) from None


def _find_separator(lines: list[str]) -> str:
    """Return the least ambiguous separator that sets numbers apart on most lines."""
    scores = dict.fromkeys(["\t", ";", "|", "numbers", ",", _ONE_COLUMN, " "], 0)
    for line in lines:
        for separator in "\t;|, ":
            # A tab at the end of a line is padding, unless nothing else could be the separator.
            padded = separator != "\t" or any(other in line for other in ",; ")
            cells = _split((line.strip() if padded else line)[:5000], separator)
            if len(cells) < 2 or cells[0].endswith((",", ";")) or not any(map(is_number, cells)):
                continue
            scores[separator] += 1
            if separator == " " and Kind.TEXT not in map(kind_of, cells):
                scores["numbers"] += 1  # "1,5 2,5" has decimal commas, not three cells.
        if is_number(line.strip().strip('"')):
            scores[_ONE_COLUMN] += 1
    best = max(scores.values())
    found = next((name for name, score in scores.items() if 2 * score > best), ",")
    return " " if found == "numbers" else found


def _is_one_column(
    source: str, lines: list[tuple[int, str]], separator: str, expects_pairs: bool
) -> bool:
    """Tell whether the commas or spaces are inside numbers, as in `1,5` or `1 200`."""
    start = next((i for i, (_, line) in enumerate(lines) if is_number(line.strip())), None)
    if start is None:
        return False
    body = [line.strip() for _, line in lines[start:]]
    for line in body:
        if not is_number(line) and sum(map(is_number, _split(line, separator))) > 1:
            return False
    above = lines[start - 1][1].strip() if start else ""
    names = _split(above, separator)
    if any(map(is_number, names)) and len(names) > 1 and kind_of(names[0]) is not Kind.TEXT:
        return False
    if separator == " ":
        return len(names) == 1 and not expects_pairs
    pairs = [match.groups() for line in body if (match := _PAIR.fullmatch(line))]
    tails = [tail for _, tail in pairs]
    heads = [float(head) for head, _ in pairs]
    too_long_for_chance = len(heads) > (2 if heads and heads[0] > 1000 else 4)
    counts_up = too_long_for_chance and all(b - a == 1 for a, b in pairwise(heads))
    # Decimals are written to a fixed length or without final zeros, and integers unpadded.
    integers = len(set(map(len, tails))) > 1 and any(len(t) > 1 and t[-1] == "0" for t in tails)
    decimals = any(len(tail) > 1 and tail[0] == "0" for tail in tails)
    whole = sum("," not in line and is_number(line) for line in body)
    has_header = bool(names) and lines[start - 1][0] + 1 == lines[start][0]
    if len(names) > 1:
        name_and_unit = has_header and ", " in above and not is_index_name(names[0])
        if not name_and_unit or not pairs or counts_up or integers or expects_pairs:
            return False
        if decimals or whole > 1:
            return True
    elif has_header and not expects_pairs:
        if whole or not (counts_up or integers):  # Otherwise the line above may be a title.
            return True
    elif expects_pairs or (counts_up and not decimals):
        return False
    elif decimals or whole > 1:
        return True
    elif integers or not pairs:
        return False
    number, line = next(item for item in lines[start:] if "," in item[1])
    raise error_at(
        source,
        number,
        f"{show(line.strip())} may be two columns or one number with a decimal comma. "
        "For two columns, put a header like 'a,b' right above the numbers. "
        "For one, use a header like 'a' or decimal points.",
    )
