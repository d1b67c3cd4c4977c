"""Split a text file into cells: as standard CSV if it is that, and else by a guessed separator."""

from __future__ import annotations

import csv
import re
from collections import Counter
from itertools import pairwise

from wdrc_dsl.files.samples.cells import Kind, has_number, is_number, kind_of
from wdrc_dsl.files.samples.names import is_index_name
from wdrc_dsl.files.samples.table import Row, Table, check_size, show

_ONE_COLUMN = "\0"  # A separator that decoded text never holds.
_QUOTED = re.compile(r'(?<![^\n,;\t| ])"((?:[^"]++|"")*+)"(?![^\n,;\t| ])')
_RECORD = re.compile(rf'((?:[^"\n]++|{_QUOTED.pattern}|")*+)\n')  # It may span lines.
_DECLARATION = re.compile(r'"?sep=(.)"?[,;\t ]*', re.IGNORECASE)
_RULE = re.compile(r"```\w*|[-=+|: ]{4,}")
_END_COMMENT = re.compile(r'(?<=\d) +# [^,;\t|"]*$')
_WORD = re.compile(r'"((?:[^"\\]|\\.)*)"(?!\S)|(\d+[-/.]\d+[-/.]\d+ \d+:[^ \t]+|[^ \t]+)')


def split_text(source: str, text: str, expects_pairs: bool) -> Table:
    """Return the rows and the comments of a text file."""
    text = text.rstrip("\n")
    check_size(source, max(map(text.count, "\n,;\t")))
    table, line = Table(source, []), 1
    records = [match[1] for match in _RECORD.finditer(text + "\n")]
    for i, record in enumerate(records):
        bare = record.strip()
        if declared := _DECLARATION.fullmatch(record):
            table.separator = declared[1]
        elif _is_comment(bare):
            table.comments.append(Row(line, [], bare.lstrip("#%/ ")))
        elif not _RULE.fullmatch(bare) or _is_between_numbers(records, i):
            table.rows.append(Row(line, [], _END_COMMENT.sub("", record)))
        line += 1 + record.count("\n")
    separator = table.separator = table.separator or _find_separator(table, expects_pairs)
    for row in table.rows + table.comments:
        row.cells.extend(_split(row.text, separator))
    check_size(source, sum(len(row.cells) for row in table.rows))
    for row in table.rows:
        if separator == " " and not has_number(row.cells) and "  " in row.text.strip():
            aligned = re.split(r" {2,}", row.text.strip())  # Aligned names may hold single spaces.
            if len(aligned) == len(table.rows[-1].cells):
                row.cells[:] = aligned
        elif row.cells and row.cells[-1].endswith("\n"):
            raise table.error(row, f"{show(row.text)} has a quote that is never closed. Close it.")
    return table


def _is_comment(line: str) -> bool:
    if not line.startswith(("#", "% ", "//")):
        return False
    # A spreadsheet's #N/A is a missing value, and must not vanish as a comment.
    first = re.split(r"[,;\t ]", line, maxsplit=1)[0]
    return not first.strip("#") or kind_of(first) is not Kind.MISSING


def _is_between_numbers(records: list[str], i: int) -> bool:
    """Tell dashes that stand for a missing value from a rule under the header."""
    inside = 0 < i < len(records) - 1
    return inside and is_number(records[i - 1].strip()) and is_number(records[i + 1].strip())


def _split(record: str, separator: str) -> list[str]:
    """Return the cells of a record, or the record and a line break if a quote stays open."""
    if record.strip() == '""':  # This is how pandas writes a lone missing value.
        return ['""']
    if separator == " ":
        return [quoted or word for quoted, word in _WORD.findall(record)]
    reader = csv.reader([record.strip(" "), ""], delimiter=separator, skipinitialspace=True)
    try:
        cells = [cell.strip() for cell in next(reader)]
    except csv.Error:  # A field is too long to be a number or a name.
        return [record]
    return [record + "\n"] if reader.line_num > 1 else cells


def _find_separator(table: Table, expects_pairs: bool) -> str:
    """Return the separator, judged by the first and the last hundred rows."""
    rows = [row for row in table.rows if row.text.strip()]
    texts = [row.text for row in rows[:100] + rows[100:][-100:]]
    # What is in quotes separates nothing, so a plain number or a date stands in for it.
    lines = [_QUOTED.sub(lambda m: "0" if is_number(m[1]) else "1-Jan", t) for t in texts]
    if _is_standard_csv(lines):
        return ","
    separator = _guess_separator(lines)
    if rows and table.comments and table.comments[-1].line + 1 == rows[0].line:
        names = table.comments[-1].text
        if names and " " not in names and not is_number(names):
            rows.insert(0, table.comments[-1])  # numpy.savetxt writes its header as a comment.
    if separator in ", " and _is_one_column(table, rows, separator, expects_pairs):
        return _ONE_COLUMN
    return separator


def _is_standard_csv(lines: list[str]) -> bool:
    """Tell whether the lines are a header and rows that all have the same number of commas."""
    if len({line.count(",") for line in lines}) != 1 or re.search(r"[\t;|]|, ", lines[0]):
        return False
    has_values = has_number(lines[0].split(",")) or re.search(r"\d,\d", lines[0])
    return lines[0].startswith(",") or ("," in lines[0] and not has_values)


def _guess_separator(lines: list[str]) -> str:
    """Return the least ambiguous separator that sets numbers apart on most lines."""
    scores: Counter[str] = Counter()
    for line in lines:
        for separator in "\t;|, ":
            # A tab at the end of a line is padding, unless nothing else could be the separator.
            padded = separator != "\t" or any(other in line for other in ",; ")
            cells = _split((line.strip() if padded else line)[:5000], separator)
            if len(cells) < 2 or cells[0].endswith((",", ";")) or not has_number(cells):
                continue
            scores[separator] += 1
            if separator == " " and " ," not in line and Kind.TEXT not in map(kind_of, cells):
                scores["spaces between numbers"] += 1  # "1,5 2,5" has two cells, not three.
        if is_number(line.strip()):
            scores[_ONE_COLUMN] += 1
    for name in ("\t", ";", "|", "spaces between numbers", ",", _ONE_COLUMN, " "):
        if 2 * scores[name] > max(scores.values(), default=0):
            return " " if name == "spaces between numbers" else name
    return ","


def _is_one_column(table: Table, rows: list[Row], separator: str, expects_pairs: bool) -> bool:
    """Tell whether the commas or spaces are inside numbers, as in `1,5` or `1 200`."""
    start = next((i for i, row in enumerate(rows) if is_number(row.text.strip())), None)
    if start is None or expects_pairs:
        return False
    body = [row.text.strip() for row in rows[start:]]
    if any(not is_number(t) and sum(map(is_number, _split(t, separator))) > 1 for t in body):
        return False
    above = rows[start - 1].text.strip() if start else ""
    names = _split(above, separator)
    if separator == " ":
        return len(names) == 1
    pairs = [text.split(",") for text in body if re.fullmatch(r"[+-]?\d+,\d+", text)]
    heads, tails = [float(head) for head, _ in pairs], [tail for _, tail in pairs]
    # Two columns show in an index that counts up, or in final zeros that decimals would not have.
    enough = 3 if heads and heads[0] > 1000 else 5
    counts_up = len(heads) >= enough and all(b - a == 1 for a, b in pairwise(heads))
    final_zeros = len(set(map(len, tails))) > 1 and any(re.fullmatch(r"\d+0", t) for t in tails)
    like_two = counts_up or final_zeros or not pairs
    # One column shows in leading zeros that integers would not have, or in lines without a comma.
    leading_zeros = any(re.fullmatch(r"0\d+", tail) for tail in tails)
    whole = sum("," not in text and is_number(text) for text in body)
    has_header = bool(names) and rows[start - 1].line + 1 == rows[start].line
    may_have_unit = has_header and ", " in above and kind_of(names[0]) is Kind.TEXT  # "Flow, m3"
    if len(names) > 1 and (like_two or not may_have_unit or is_index_name(names[0])):
        return False
    if len(names) == 1 and has_header:
        if whole or not (counts_up or final_zeros):  # Otherwise the line above may be a title.
            return True
    elif leading_zeros or (whole > 1 and not counts_up):
        return True
    elif like_two:
        return False
    row = next(row for row in rows[start:] if "," in row.text)
    doubt = (
        f"{show(row.text)} may be two columns or one number with a decimal comma. For two, put a "
        "header like 'a,b' right above it or pass columns=[0, 1]. For one, use a header like 'a'."
    )
    if len(pairs) < len(rows):
        raise table.error(row, doubt)
    table.doubt(row, f"read as standard CSV, although {doubt}")
    return False
