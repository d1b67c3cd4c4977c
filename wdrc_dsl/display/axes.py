"""Matplotlib axes whose labels are plain text, whatever characters a name holds."""

from __future__ import annotations

from typing import Any

import matplotlib.pyplot as plt
import numpy as np

from wdrc_dsl.errors import ModelError

MOST_PANELS = 6


def panels(count: int, ax: Any) -> list[Any]:
    """Return the given axes, or a new figure's, as a list of `count`."""
    if ax is not None:
        given = list(np.ravel(ax))
        if len(given) < count:
            raise ModelError(f"this plot needs {count} axes, not {len(given)}. Name one panel.")
        return given[:count]
    rows, columns = -(-count // 3), 2 if count == 4 else min(count, 3)
    size = (5.5, 3.8) if count == 1 else (4.2 * columns, 3.4 * rows)
    figure = plt.figure(figsize=size, layout="constrained")
    return [figure.add_subplot(rows, columns, place + 1) for place in range(count)]


def returned(axes: list[Any]) -> Any:
    """Return one axes as itself, and several as an array."""
    return axes[0] if len(axes) == 1 else np.array(axes)


def text(name: object) -> str:
    """Return a label that Matplotlib neither typesets nor hides."""
    plain = str(name).replace("$", r"\$")
    return f" {plain}" if plain.startswith("_") else plain


def finish(ax: Any, across: str, up: str, title: str = "") -> None:
    """Label an axes, with a legend if anything on it has a label."""
    ax.set(xlabel=text(across), ylabel=text(up))
    if title:
        ax.set_title(text(title), fontsize="medium")
    if ax.get_legend_handles_labels()[0]:
        ax.legend(fontsize="small")
