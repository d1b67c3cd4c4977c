"""Plots of a solution over its states: curves for one, maps for two, and slices beyond."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.ticker import MaxNLocator

from wdrc_dsl.arrays import Floats, product
from wdrc_dsl.display.axes import finish, panels, returned, text
from wdrc_dsl.display.summary import middle, view_axes
from wdrc_dsl.errors import ModelError
from wdrc_dsl.language.problem import describe
from wdrc_dsl.routes.answer import Answer


def plot_surfaces(
    answer: Answer,
    stage: int,
    wanted: Sequence[int | None],
    held: Mapping[int, float],
    ax: Any,
    label: str | None,
) -> Any:
    """Draw the value (None) or entries of the controls, with the coordinates in `held` fixed."""
    problem, nodes, centre = answer.problem, view_axes(answer), middle(answer)
    symbols, unheld = problem.coordinates, [c for c in range(len(nodes)) if c not in held]
    if not unheld:
        raise ModelError("no state is left to plot against. Plot 'worst_case', or hold fewer.")
    free = [c for c in unheld if c < len(problem.x)][:2] or unheld[:1]
    # Beside one state there is room for a curve in each regime.
    regimes = [c for c in unheld if c >= len(problem.x) and c not in free] * (len(free) == 1)
    fixed = [c for c in range(len(nodes)) if c not in free + regimes]
    points = np.tile(centre, (math.prod(len(nodes[c]) for c in regimes + free), 1))
    points[:, regimes + free] = product([nodes[c] for c in regimes + free])
    points[:, list(held)] = list(held.values())
    controls = answer.controls(points, stage) if any(e is not None for e in wanted) else points
    title = describe([symbols[c] for c in fixed], points[0, fixed]) if 0 < len(fixed) <= 3 else ""
    title = title or "a slice of the states" * bool(fixed)
    axes = panels(len(wanted), ax)
    for entry, panel in zip(wanted, axes, strict=True):
        name = "value" if entry is None else str(problem.u[entry])
        heights = answer.values(points, stage) if entry is None else controls[:, entry]
        heights = np.where(np.isfinite(heights), heights, np.nan)
        if len(free) == 2:
            first, second = (nodes[c] for c in free)
            _map(panel, first, second, heights, name, "viridis" if entry is None else "coolwarm")
            finish(
                panel, symbols[free[0]], symbols[free[1]], ", ".join(filter(None, [label, title]))
            )
            continue
        across = nodes[free[0]]
        discrete = symbols[free[0]].is_integer or free[0] >= len(problem.x)
        for start in range(0, len(points), len(across)):
            regime = describe([symbols[c] for c in regimes], points[start, regimes]) * bool(regimes)
            caption = text(", ".join(filter(None, [label, regime]))) or None
            marker = "." * (discrete and len(across) <= 100)
            panel.plot(across, heights[start : start + len(across)], marker=marker, label=caption)
        if entry is not None and problem.u[entry].is_integer:
            panel.yaxis.set_major_locator(MaxNLocator(integer=True))
        finish(panel, symbols[free[0]], name, title)
    return returned(axes)


def _map(
    panel: Any, first: Floats, second: Floats, heights: Floats, name: str, colours: str
) -> None:
    table = heights.reshape(len(first), len(second)).T
    cells = panel.pcolormesh(first, second, table, shading="nearest", cmap=colours)
    panel.figure.colorbar(cells, ax=panel, label=text(name))
