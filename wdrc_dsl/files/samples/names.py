"""Compare column names, and recognise those of indices, units, totals and notes."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Sequence
from contextlib import suppress

_CODE_PAGES = ("cp1250", "cp1251", "cp1253", "cp1254", "cp850", "mac_roman")
_ASIAN_CODE_PAGES = ("cp932", "cp949", "cp950", "gbk")
_TRAILING_UNIT = re.compile(r"(?<=\S)\s*(?:\(.*\)|\[\D.*\]|,\s.*)$")
_CALENDAR = re.compile(
    r"year|yr|quarter|month|week|weekday|day|doy|hour|date|datetime|timestamp|id"
    r"|jahr|monat|tag|datum|ann[ée]e|mois|jour|año|ano|anno|mes|fecha|jaar|год|дата|年|日期|日付"
)
_COUNTER = re.compile(r"|#|index|idx|unnamed:\d+|row|rownames?|nr\.?|time|zeit|temps|minute")
_MAYBE_COUNTER = re.compile(
    r"[tkni]|no\.?|number|obs|observation|sample|scenario|step|timestep|period|stage|trial|run"
)
_INDEX_WORD = re.compile(r"(?:.*[ _-](?:id|date|year)|(?:id|date)[ _-].*)", re.IGNORECASE)
UNIT = re.compile(
    r"\(.*\)|\[.*\]|.{0,6}[/%°^²³].{0,6}|[mckµ]?[mgsl][23]?|[kmg]?wh?|[kmh]?pa|k?[vj]|deg.?[cf]?"
    r"|units?|pcs|usd|eur|gbp|[$€£]|min|h|hours|days|bar|hz|rad|cfs|mph|ft|in|[ymd/.-]{6,}",
    re.IGNORECASE,
)
TOTAL = re.compile(
    r"(?:grand |sub-?)?(?:totals?|totaal|totale|sum|summe|somme|gesamt|mean|average|avg|median"
    r"|mittelwert|итого|合计|合計)\b.{0,20}",
    re.IGNORECASE,
)
NOTES = re.compile(r"(?:note|comment|remark|flag)s?")


def key(name: str) -> str:
    """Return a name without what spellings of it differ in, so that `Z_0` equals `z[0]`."""
    return re.sub(r"[\s_\-\[\]()'\"]", "", unicodedata.normalize("NFKC", name).casefold())


def _stem(name: str) -> str:
    return key(_TRAILING_UNIT.sub("", name))


def find(wanted: str, names: Sequence[str]) -> list[int]:
    """Return the positions of the names that match `wanted` most closely."""
    keys = {key(wanted)}
    if not wanted.isascii():  # A file in any legacy code page has been decoded as Windows-1252.
        for page in _CODE_PAGES + _ASIAN_CODE_PAGES:
            for spelling in (wanted, wanted.lower(), wanted.capitalize(), wanted.upper()):
                with suppress(UnicodeEncodeError):
                    keys.add(key(spelling.encode(page).decode("cp1252", errors="replace")))
    named = [(position, name) for position, name in enumerate(names) if name]
    return (
        [position for position, name in named if name == wanted.strip()]
        or [position for position, name in named if key(name) in keys]
        or [position for position, name in named if _stem(name) in keys]
    )


def is_calendar_name(name: str) -> bool:
    """Tell whether a name is that of a date, a part of one or an identifier."""
    return bool(_CALENDAR.fullmatch(_stem(name)))


def is_counter_name(name: str) -> bool:
    """Tell whether a name, or the lack of one, usually marks an index."""
    per_year = re.search(r"per[ _-]", name, re.IGNORECASE)
    return bool(_COUNTER.fullmatch(_stem(name)) or (_INDEX_WORD.fullmatch(name) and not per_year))


def is_index_name(name: str) -> bool:
    """Tell whether a name may be that of an index, as `t` may."""
    maybe = bool(_MAYBE_COUNTER.fullmatch(_stem(name)))
    return maybe or is_calendar_name(name) or is_counter_name(name)
