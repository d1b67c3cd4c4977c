"""What one cell holds: a number, a date, a mark for a missing value or text."""

from __future__ import annotations

import re
from enum import Enum

#: The cell that stands for a formula whose value the workbook does not store.
UNSTORED = "=formula"


class Kind(Enum):
    """The kinds of content that tell a table's parts apart."""

    EMPTY = "empty"
    MISSING = "missing"
    NUMBER = "number"
    DATE = "date"
    TEXT = "text"


class Stored(str):
    """A number that a worksheet stores as such, so that its decimal mark is not in doubt."""


class Code(str):
    """Text that the user lists in `na_values`."""


def _number_pattern(mark: str, group: str) -> re.Pattern[str]:
    whole = rf"\d+|(?!0)\d{{1,3}}(?:[{group}' ]\d{{3}})+"
    return re.compile(rf"[+-]?(?:(?:{whole})(?:[{mark}]\d*)?|[{mark}]\d+)(?:[eEdD][+-]?\d+)?")


_NUMBER = {".": _number_pattern(".", ","), ",": _number_pattern(",", ".")}
_TO_PYTHON = {
    ".": str.maketrans("dD", "ee", ",' "),
    ",": str.maketrans("dD,", "ee.", ".' "),
}
# Typeset signs and spaces become plain ones, and currency signs are dropped.
_TYPOGRAPHY = str.maketrans(
    "\u2212\u2013\uff0d\uff0b\uff0e\u2019\u00a0\u202f\u2009", "---+.'   ", "$€£¥₹₩"
)
_MISSING = re.compile(
    r"[+-]?(?:nan|inf|infinity|∞)|<?n[./]?[ad]\.?>?|nat|null|none|nil|missing|unknown|no data"
    r"|not available|tbd|#[a-z/0]+[!?]|#n/?[av]|#{2,}|err:\d+|[-.?*\u2013\u2014]{1,3}|\"\"",
    re.IGNORECASE,
)
_MONTH = r"(?:jan|feb|m[aä]r|apr|ma[iy]|jun|jul|aug|sep|o[ck]t|nov|de[cz])[a-z]*\.?"
_CLOCK = r"\d{1,2}:\d\d(?::\d\d(?:[.,]\d+)?)?(?: ?[ap]m)?(?: ?(?:z|utc|[+-]\d\d:?\d\d))?"
_DATE = re.compile(
    rf"(?:\d{{1,4}}([-/.])\d{{1,2}}\1\d{{1,4}}|\d{{4}}[-/]\d{{1,4}}|\d\d?/\d{{4}}"
    rf"|\d{{4}}[- ]?[qwm]\d\d?|(?:\d{{1,4}}\.?[- /]?)?{_MONTH}(?:,?[- /]\d{{1,4}}){{1,2}}"
    rf"|\d{{1,4}}\.?[- /]?{_MONTH})(?:[t ]{_CLOCK})?|{_CLOCK}",
    re.IGNORECASE,
)
_DAMAGED = re.compile(
    r"[(<>~=≈≤≥'+\-\s]*\d[\d.,]*(?:[\s\d.,)*?+\-]*|\s*[^\s\d]{1,4}\d?)"
    r"|[^\W\d]+\.? [+-]?\d+[.,]\d+"
)


def to_number(cell: str, mark: str | None = None) -> float | None:
    """Return a cell's value or None, with the given decimal mark or else with one that fits."""
    if mark is None:
        return to_number(cell, "," if to_number(cell, ".") is None else ".")
    if isinstance(cell, Stored):
        return float(cell)
    if not cell.isascii() or "$" in cell:
        cell = cell.translate(_TYPOGRAPHY).strip()
    scale = 1.0
    if cell.endswith("%"):
        cell, scale = cell[:-1].rstrip(), 100.0
    if not _NUMBER[mark].fullmatch(cell):
        return None
    return float(cell.translate(_TO_PYTHON[mark])) / scale


def is_number(cell: str) -> bool:
    """Tell whether a cell is a number with either decimal mark."""
    return to_number(cell, ".") is not None or to_number(cell, ",") is not None


def has_number(cells: list[str]) -> bool:
    """Tell whether any of the cells is a number."""
    return any(map(is_number, reversed(cells)))  # Labels tend to come first.


def is_damaged(cell: str) -> bool:
    """Tell whether text is a number with something attached, such as `<0.1` or `4 kg`."""
    return len(cell) < 40 and _DAMAGED.fullmatch(cell) is not None


def kind_of(cell: str) -> Kind:
    """Classify a cell."""
    if not cell:
        return Kind.EMPTY
    if is_number(cell):
        return Kind.NUMBER
    if isinstance(cell, Code) or cell == UNSTORED or _MISSING.fullmatch(cell):
        return Kind.MISSING
    return Kind.DATE if _DATE.fullmatch(cell) else Kind.TEXT
