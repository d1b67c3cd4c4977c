"""Copy a shipped model, with its data, out of the package."""

from __future__ import annotations

import os
from pathlib import Path

from wdrc_dsl.errors import DataError


def shipped_models() -> dict[str, Path]:
    """Return the model files by name: inside an installed wheel, or beside a checkout."""
    package = Path(__file__).parent.parent
    folder = package / "models"
    if not folder.is_dir():
        folder = package.parent / "models"
    return {path.stem: path for path in sorted(folder.glob("*.py"))}


def copy_example(name: str, folder: Path) -> list[Path]:
    """Copy a model and the data files that it names, and return the copies.

    Nothing is overwritten. A data file that is there already, with the same content, is left as it
    is. Any other file in the way raises `DataError` before anything is copied.
    """
    models = shipped_models()
    model = models.get(name.removesuffix(".py"))
    if model is None:
        raise DataError(f"there is no example '{name}'. There are: {', '.join(models)}.")
    text = model.read_text(encoding="utf-8")
    data_files = [path for path in sorted(model.parent.iterdir()) if f'"{path.name}"' in text]
    copies = {}
    for source in [model, *data_files]:
        target = folder / source.name
        content = source.read_bytes()
        if not os.path.lexists(target):
            copies[target] = content
            continue
        is_same_data = source != model and target.is_file() and target.read_bytes() == content
        if not is_same_data:
            raise DataError(f"'{target}' exists, so nothing was copied. Move it, or change folder.")
    for target, content in copies.items():
        with target.open("xb") as file:
            file.write(content)
    return list(copies)
