"""Open a file, whatever its extension says, as text, a workbook or an array."""

from __future__ import annotations

import codecs
import io
import math
import warnings
import zipfile
from pathlib import Path
from typing import Any

import numpy as np

from wdrc_dsl.errors import DataError, warn
from wdrc_dsl.files.samples.cells import Stored, is_number
from wdrc_dsl.files.samples.grid import (
    MAX_BYTES,
    MAX_UNPACKED_BYTES,
    Grid,
    Row,
    check_cells,
    error_at,
    too_large,
)

NPY_SIGNATURE = b"\x93NUMPY"
ZIP_SIGNATURE = b"PK\x03\x04"
_SAVE_AS = "Save the samples as CSV, .xlsx or .npy."
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_CONTROLS = [chr(code) for code in (*range(9), *range(14, 26), *range(27, 32))]


def read_bytes(path: Path) -> bytes:
    """Return the content of a file that is neither empty nor beyond the size limit."""
    try:
        if path.is_dir():
            raise DataError(f"{path} is a directory. Give the path of a sample file in it.")
        with path.open("rb") as file:
            content = file.read(MAX_BYTES + 1)
    except FileNotFoundError:
        raise DataError(f"{path} does not exist. Check its name and folder.") from None
    except (OSError, ValueError) as error:
        raise DataError(f"{path} cannot be read: {error}") from None
    if len(content) > MAX_BYTES:
        raise too_large(str(path), f"the limit is {MAX_BYTES // 10**6} MB")
    if not content:
        raise DataError(f"{path} is empty. Save the samples again.")
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        raise DataError(f"{path} is an old .xls workbook or has a password. {_SAVE_AS}")
    if path.suffix.lower() == ".npy" and not content.startswith(NPY_SIGNATURE):
        raise DataError(f"{path} is corrupt or pickled. Save an array with numpy.save.")
    return content


def decode_legacy(content: bytes) -> str:
    """Decode any code page as Windows-1252. Digits and separators are the same in all."""
    return content.decode("cp1252", errors="replace")


def decode(source: str, content: bytes) -> str:
    """Return the text of a file, with `\\n` at the end of its lines."""
    encoding = next((name for mark, name in _BYTE_ORDER_MARKS if content.startswith(mark)), None)
    if encoding is None:
        even, odd = content[0:2000:2].count(0), content[1:2000:2].count(0)
        if max(even, odd) > len(content[:2000]) / 4:
            encoding = "utf-16-le" if odd > even else "utf-16-be"
    try:
        text = content.decode(encoding or "utf-8")
    except UnicodeDecodeError:
        text = decode_legacy(content.removeprefix(codecs.BOM_UTF8))
    if any(control in text for control in _CONTROLS):
        raise DataError(f"{source} is a binary or corrupt file, not a table. {_SAVE_AS}")
    text = text.replace("\ufeff", "").replace("\u200b", "").rstrip("\x1a")
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")


def load_array(source: str, content: bytes) -> np.ndarray:
    """Return the array of a .npy file, checking its header before anything is allocated."""
    stream, npy = io.BytesIO(content), np.lib.format
    try:
        if npy.read_magic(stream) == (1, 0):
            shape, _, dtype = npy.read_array_header_1_0(stream)
        else:
            shape, _, dtype = npy.read_array_header_2_0(stream)
        if dtype.hasobject:
            raise DataError(
                f"{source} holds pickled Python objects, which are never loaded. "
                "Save an array of floats instead."
            )
        fields = len(dtype.names) if dtype.names else 1
        check_cells(source, math.prod(shape) * fields)
        if math.prod(shape) * dtype.itemsize > len(content):
            raise ValueError("it is cut short")
        array: np.ndarray = np.load(io.BytesIO(content), allow_pickle=False)
    except DataError:
        raise
    except Exception as error:  # A damaged header fails in Python's tokenizer and parser too.
        raise DataError(f"{source} is a corrupt .npy file ({error}). Save it again.") from None
    return array


def load_workbook(source: str, content: bytes) -> Grid:
    """Return the first visible sheet that has numbers."""
    try:
        _check_archive(source, content)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # openpyxl lists the styles that it leaves out.
            sheets = _read_sheets(source, content)
    except DataError:
        raise
    except Exception as error:  # openpyxl passes on whatever its zip and XML readers raise.
        raise DataError(f"{source} is a corrupt workbook ({error}). Save it again.") from None
    if not sheets:
        raise DataError(
            f"{source} has no sheet with numbers. If it has formulas, open it in a spreadsheet "
            "and save it, so that their values are stored."
        )
    first, *others = sheets
    if others:
        warn(
            f"{source}: read sheet {first!r} and not {', '.join(map(repr, others))}. "
            "To read another sheet, save it as a file of its own."
        )
    return Grid(f"{source}, sheet {first!r}", sheets[first], None, [])


def _check_archive(source: str, content: bytes) -> None:
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        if sum(member.file_size for member in archive.infolist()) > MAX_UNPACKED_BYTES:
            limit = MAX_UNPACKED_BYTES // 10**6
            raise too_large(source, f"it unpacks to more than the limit of {limit} MB")
        if not any(n.startswith("xl/workbook") and n.endswith(".xml") for n in archive.namelist()):
            raise DataError(f"{source} is an archive but not an .xlsx workbook. {_SAVE_AS}")


def _read_sheets(source: str, content: bytes) -> dict[str, list[Row]]:
    import openpyxl

    book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
    sheets, count = {}, 0
    for sheet in book.worksheets:
        if sheet.sheet_state != "visible":
            continue
        sheet.reset_dimensions()  # Some writers state a wrong extent, which would cut rows off.
        rows = []
        for line, values in enumerate(sheet.iter_rows(values_only=True), 1):
            if line > 2**20:
                raise error_at(source, line, "no worksheet has so many rows. Save it again.")
            count += len(values)
            check_cells(source, count)
            rows.append(Row(line, [_as_cell(value) for value in values] or [""]))
        if any(is_number(cell) for row in rows for cell in row.cells):
            sheets[sheet.title] = rows
    book.close()
    return sheets


def _as_cell(value: Any) -> str:
    if isinstance(value, int | float) and not isinstance(value, bool):
        return Stored(value)
    return "" if value is None else str(value).strip()
