"""Matplotlib axes whose labels are plain text, whatever characters a name holds."""

from __future__ import annotations

import math
from typing import Any, TypeAlias

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from numpy.typing import NDArray

from wdrc_dsl.errors import ModelError

#: What a plot returns: the axes of its one panel, or an array of axes for several.
Panels: TypeAlias = Axes | NDArray[np.object_]

_MOST_PANELS = 6  # in a new figure
_MOST_COLUMNS = 3


def panel_limit(ax: Any) -> int:
    """Return how many panels there is room for, in the given axes or in a new figure."""
    return _MOST_PANELS if ax is None else int(np.size(ax))


def make_panels(count: int, ax: Any) -> list[Axes]:
    """Return the given axes, or a new figure's, as a list of `count`."""
    if ax is not None:
        given = list(np.ravel(ax))
        if len(given) < count:
            raise ModelError(f"this plot needs {count} axes, not {len(given)}. Name one panel.")
        return given[:count]
    rows = math.ceil(count / _MOST_COLUMNS)
    columns = 2 if count == 4 else min(count, _MOST_COLUMNS)  # four panels make a square
    inches = (5.5, 3.8) if count == 1 else (4.2 * columns, 3.4 * rows)
    figure = plt.figure(figsize=inches, layout="constrained")
    return [figure.add_subplot(rows, columns, place + 1) for place in range(count)]


def one_or_array(panels: list[Axes]) -> Panels:
    """Return one panel as itself, and several as an array."""
    return panels[0] if len(panels) == 1 else np.array(panels)


def plain_label(name: object) -> str:
    """Return a label that Matplotlib neither typesets nor hides."""
    escaped = str(name).replace("$", r"\$")
    return f" {escaped}" if escaped.startswith("_") else escaped


def label_panel(panel: Axes, xlabel: str, ylabel: str, title: str = "") -> None:
    """Label a panel, with a legend if anything on it has a label."""
    panel.set(xlabel=plain_label(xlabel), ylabel=plain_label(ylabel))
    if title:
        panel.set_title(plain_label(title), fontsize="medium")
    handles, _ = panel.get_legend_handles_labels()
    if handles:
        # Naming the default place keeps Matplotlib from warning that it was slow to find.
        panel.legend(fontsize="small", loc="best")
