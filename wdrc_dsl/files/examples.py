"""Copy a shipped model, with its data, out of the package."""

from __future__ import annotations

import os
from pathlib import Path

from wdrc_dsl.errors import DataError


def shipped_models() -> dict[str, Path]:
    """Return the model files by name: inside an installed wheel, or beside a checkout."""
    package = Path(__file__).parent.parent
    folder = package / "models" if (package / "models").is_dir() else package.parent / "models"
    return {path.stem: path for path in sorted(folder.glob("*.py"))}


def copy_example(name: str, folder: Path) -> list[Path]:
    """Copy a model and the data files that it names, and return the copies. Never overwrite."""
    models = shipped_models()
    model = models.get(name.removesuffix(".py"))
    if model is None:
        raise DataError(f"there is no example '{name}'. There are: {', '.join(models)}.")
    text = model.read_text(encoding="utf-8")
    copies = {}
    for source in [model, *(p for p in sorted(model.parent.iterdir()) if f'"{p.name}"' in text)]:
        target, content = folder / source.name, source.read_bytes()
        if not os.path.lexists(target):
            copies[target] = content
        elif source == model or not target.is_file() or target.read_bytes() != content:
            raise DataError(f"'{target}' exists, so nothing was copied. Move it, or change folder.")
    for target, content in copies.items():
        with target.open("xb") as file:
            file.write(content)
    return list(copies)
