"""The container of a saved solution: a ZIP file of one JSON manifest and raw float arrays."""

from __future__ import annotations

import json
import zipfile
from pathlib import Path
from typing import Any

import numpy as np

from wdrc_dsl.errors import DataError
from wdrc_dsl.files.atomic import replacing

FORMAT = 1
LARGEST = 2 * 2**30  # bytes, packed or unpacked
_LARGEST_MANIFEST = 2**27
_MANIFEST, _KIND = "wdrc.json", "wdrc_dsl solution"


def write_archive(path: Path, content: dict[str, Any]) -> None:
    """Write JSON-like content; each float array in it becomes a member of little-endian doubles."""
    members: dict[str, bytes] = {}

    def stow(array: Any) -> Any:
        if not (isinstance(array, np.ndarray) and array.dtype.kind == "f"):
            return np.asarray(array).tolist()
        name = f"arrays/{len(members)}"
        members[name] = np.asarray(array, dtype="<f8").tobytes()
        return {"$array": name, "shape": list(array.shape)}

    manifest = json.dumps({"kind": _KIND, "format": FORMAT, **content}, default=stow).encode()
    if (
        len(manifest) > _LARGEST_MANIFEST
        or len(manifest) + sum(map(len, members.values())) > LARGEST
    ):
        raise DataError(f"cannot write '{path}': the solution exceeds {LARGEST >> 30} GiB.")
    with replacing(path) as scratch, zipfile.ZipFile(scratch, "w") as archive:
        for name, data in {_MANIFEST: manifest, **members}.items():
            archive.writestr(zipfile.ZipInfo(name), data, zipfile.ZIP_DEFLATED, 1)


def read_archive(path: Path) -> dict[str, Any]:
    """Return the content. Damage raises whatever it raises; a foreign or newer file a DataError."""
    too_large = DataError(f"'{path}' is larger than the limit of {LARGEST >> 30} GiB.")
    foreign = DataError(f"'{path}' is not a solution saved by wdrc_dsl.")
    if not path.is_file():
        raise DataError(f"there is no file '{path}'.")
    if path.stat().st_size > LARGEST:
        raise too_large
    with path.open("rb") as file:
        if file.read(2) != b"PK":
            raise foreign
    with zipfile.ZipFile(path) as archive:
        sizes = {member.filename: member.file_size for member in archive.infolist()}
        if _MANIFEST not in sizes:
            raise foreign
        if sum(sizes.values()) > LARGEST or sizes[_MANIFEST] > _LARGEST_MANIFEST:
            raise too_large

        def member(name: str) -> bytes:
            with archive.open(name) as stream:
                return stream.read(sizes.pop(name) + 1)  # each once, so the limit holds

        def fetch(entry: dict[str, Any]) -> Any:
            if entry.keys() != {"$array", "shape"}:
                return entry
            return (
                np.frombuffer(member(entry["$array"]), "<f8").astype(float).reshape(entry["shape"])
            )

        text = member(_MANIFEST)
        head = json.loads(text)
        if not isinstance(head, dict) or head.get("kind") != _KIND:
            raise foreign
        if head["format"] > FORMAT:
            raise DataError(
                f"'{path}' has format {head['format']}, newer than this version's {FORMAT}. "
                "Upgrade wdrc_dsl to read it."
            )
        if head["format"] != FORMAT:
            raise foreign
        return json.loads(text, object_hook=fetch)
