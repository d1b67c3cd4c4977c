"""Open a file, whatever its extension says, as text, a workbook or an array."""

from __future__ import annotations

import codecs
import io
import re
import warnings
import zipfile
from contextlib import closing
from pathlib import Path
from typing import Any

import numpy as np

from wdrc_dsl.errors import DataError
from wdrc_dsl.files.samples.cells import UNSTORED, Stored, has_number
from wdrc_dsl.files.samples.table import MAX_BYTES, MAX_UNPACKED_BYTES, Row, Table, check_size
from wdrc_dsl.files.samples.text import split_text

_SAVE_AS = "Save the samples as CSV, .xlsx or .npy."
_CONTROL_CHARACTER = re.compile(r"[\x00-\x08\x0e-\x19\x1b-\x1f]")


def open_table(path: Path, expects_pairs: bool) -> Table:
    """Return the rows of a file. `expects_pairs` says that two or more columns are needed."""
    if path.is_dir():
        raise DataError(f"{path} is a directory. Give the path of a sample file in it.")
    try:
        with path.open("rb") as file:
            content = file.read(MAX_BYTES + 1)
    except FileNotFoundError:
        raise DataError(f"{path} does not exist. Check its name and folder.") from None
    except (OSError, ValueError) as error:
        raise DataError(f"{path} cannot be read: {error}") from None
    if len(content) > MAX_BYTES:
        raise DataError(f"{path} is over {MAX_BYTES // 10**6} MB. Keep only the data you need.")
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        raise DataError(f"{path} is an old .xls workbook or has a password. {_SAVE_AS}")
    if content.startswith(b"\x93NUMPY") or path.suffix.lower() == ".npy":
        return _read_array(str(path), content)
    if content.startswith(b"PK\x03\x04"):
        return _read_workbook(str(path), content)
    text = _decode(content)
    if _CONTROL_CHARACTER.search(text):
        raise DataError(f"{path} is a binary or corrupt file, not a table. {_SAVE_AS}")
    return split_text(str(path), text, expects_pairs)


def _decode(content: bytes) -> str:
    """Return the text of a file, with `\\n` at the end of its lines."""
    start, encoding = content[:2000], "utf-8"
    even_zeros, odd_zeros = start[0::2].count(0), start[1::2].count(0)
    if start.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        encoding = "utf-32"
    elif start.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    elif max(even_zeros, odd_zeros) > len(start) / 4:
        encoding = "utf-16-le" if odd_zeros > even_zeros else "utf-16-be"
    try:
        text = content.decode(encoding)
    except UnicodeDecodeError:  # Digits and separators are the same in all legacy code pages.
        text = content.removeprefix(codecs.BOM_UTF8).decode("cp1252", errors="replace")
    return re.sub(r"\r\r\n|\r\n?", "\n", re.sub("[\ufeff\u200b]", "", text).rstrip("\x1a"))


def _read_array(source: str, content: bytes) -> Table:
    """Return the table in a .npy file. The fields of a structured array are its names."""
    try:
        array = np.lib.format.read_array(io.BytesIO(content), allow_pickle=False)
    except Exception as error:  # A damaged header fails in Python's tokenizer and parser too.
        raise DataError(f"{source} is corrupt or pickled ({error}). {_SAVE_AS}") from None
    names = list(array.dtype.names or ())
    check_size(source, array.size * max(len(names), 1))
    if array.size == 0 or array.ndim not in ((1,) if names else (1, 2)):
        raise DataError(f"{source} has shape {array.shape}. Save an array with one row per sample.")
    columns: list[list[str]] = []
    for part in [array[name] for name in names] or array.reshape(len(array), -1).T:
        if part.ndim == 1 and part.dtype.kind in "biuf":
            columns.append([Stored(value) for value in part.astype(float).tolist()])
        elif names and part.ndim == 1 and part.dtype.kind in "MU":  # Dates and text.
            columns.append([str(value) for value in part])
        else:
            raise DataError(f"{source} holds {array.dtype} values. Save an array of real numbers.")
    rows = [Row(line, list(cells)) for line, cells in enumerate(zip(*columns, strict=True), 1)]
    return Table(source, rows, header=Row(0, names), is_array=True)


def _read_workbook(source: str, content: bytes) -> Table:
    """Return the first visible sheet that has numbers."""
    from openpyxl import load_workbook

    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            if sum(member.file_size for member in archive.infolist()) > MAX_UNPACKED_BYTES:
                limit = MAX_UNPACKED_BYTES // 10**6
                raise DataError(f"{source} unpacks to more than {limit} MB. Keep fewer cells.")
        with (
            warnings.catch_warnings(action="ignore"),  # openpyxl lists the styles that it skips.
            closing(load_workbook(io.BytesIO(content), read_only=True, data_only=True)) as values,
            closing(load_workbook(io.BytesIO(content), read_only=True)) as formulas,
        ):
            visible = [sheet for sheet in values.worksheets if sheet.sheet_state == "visible"]
            sheets = {s.title: _read_sheet(source, s, formulas[s.title]) for s in visible}
    except DataError:
        raise
    except Exception as error:  # openpyxl passes on whatever its zip and XML readers raise.
        message = f"{source} is a corrupt workbook or another archive ({error}). {_SAVE_AS}"
        raise DataError(message) from None
    filled = [name for name in sheets if any(has_number(row.cells) for row in sheets[name].rows)]
    if not filled:
        raise DataError(
            f"{source} has no sheet with numbers. If it has formulas, open it in a spreadsheet "
            "and save it, so that their values are stored."
        )
    unstored = [name for name in sheets if any(UNSTORED in row.cells for row in sheets[name].rows)]
    table = sheets[filled[0]]
    if others := [repr(name) for name in sheets if name != filled[0] and name in filled + unstored]:
        table.doubts.append(
            f"{source}: read sheet {filled[0]!r} and not {', '.join(others)}. "
            "To read another sheet, save it as a file of its own."
        )
    return table


def _read_sheet(source: str, values: Any, formulas: Any) -> Table:
    """Return a worksheet's rows, given openpyxl's views of its values and of its formulas."""
    table, size, results = Table(f"{source}, sheet {values.title!r}", []), 0, set()
    values.reset_dimensions()  # Some writers state a wrong extent, which would cut rows off.
    formulas.reset_dimensions()
    for line, (stored, written) in enumerate(zip(values.rows, formulas.rows, strict=True), 1):
        size += max(len(stored), 1)
        check_size(source, size)
        cells = [_as_text(cell.value) for cell in stored]
        for j, cell in enumerate(written):
            if cell.data_type == "f" and stored[j].data_type == "n":  # Empty text has type "str".
                cells[j] = cells[j] or UNSTORED
                results.add(cells[j])
        table.rows.append(Row(line, cells or [""]))
    if results == {"0"}:
        table.doubts.append(
            f"{table.source}: every formula has the value 0, which some programs store instead "
            "of computing it. Recalculate the workbook in a spreadsheet and save it."
        )
    return table


def _as_text(value: object) -> str:
    if isinstance(value, int | float) and not isinstance(value, bool):
        return Stored(value)
    return "" if value is None else str(value).strip()
