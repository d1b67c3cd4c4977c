"""Plots of a solution over its states: curves for one, maps for two, and slices beyond."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from wdrc_dsl.arrays import Floats, product
from wdrc_dsl.display.axes import (
    Panels,
    label_panel,
    make_panels,
    one_or_array,
    plain_label,
)
from wdrc_dsl.display.summary import central_point, view_axes
from wdrc_dsl.errors import ModelError
from wdrc_dsl.language.problem import Problem, describe
from wdrc_dsl.routes.answer import Answer

#: What one panel shows: the index of an entry of the controls, or `VALUE`.
Quantity: TypeAlias = int | None
VALUE: Quantity = None

_MOST_STATES_IN_TITLE = 3
_MOST_MARKERS = 100  # on a curve over a discrete state


@dataclass(frozen=True, eq=False)
class _Slice:
    """The points that a plot shows. Each column of a point is in one of three lists."""

    problem: Problem
    nodes: list[Floats]  # the values at which to show each column
    free: list[int]  # the one or two columns along the plot's axes
    regimes: list[int]  # the Markov states that get a curve for each of their values
    fixed: list[int]
    points: Floats  # the free columns vary fastest

    def where(self, row: int, columns: list[int]) -> str:
        """Return some columns of one point as text."""
        symbols = [self.problem.coordinates[column] for column in columns]
        return describe(symbols, self.points[row, columns])

    @property
    def title(self) -> str:
        if not self.fixed:
            return ""
        if len(self.fixed) > _MOST_STATES_IN_TITLE:
            return "a slice of the states"
        return self.where(0, self.fixed)


def plot_surfaces(
    answer: Answer,
    stage: int,
    quantities: Sequence[Quantity],
    held: Mapping[int, float],
    ax: Any,
    label: str | None,
) -> Panels:
    """Draw each quantity on a panel, with the columns in `held` fixed at their values."""
    view = _choose_slice(answer, held)
    heights = _evaluate(answer, stage, view.points, quantities)
    panels = make_panels(len(quantities), ax)
    draw = _draw_map if len(view.free) == 2 else _draw_curves
    for quantity, panel in zip(quantities, panels, strict=True):
        finite = np.where(np.isfinite(heights[quantity]), heights[quantity], np.nan)
        draw(panel, view, quantity, finite, label)
    return one_or_array(panels)


def _choose_slice(answer: Answer, held: Mapping[int, float]) -> _Slice:
    """Return the slice along the first two states that are not held, or else one Markov state."""
    problem, nodes = answer.problem, view_axes(answer)
    columns = range(len(nodes))
    states = [column for column in columns[: len(problem.x)] if column not in held]
    chains = [column for column in columns[len(problem.x) :] if column not in held]
    if len(states) >= 2:
        free, regimes = states[:2], []
    elif states:  # beside one state there is room for a curve in each regime
        free, regimes = states, chains
    elif chains:
        free, regimes = chains[:1], chains[1:]
    else:
        raise ModelError("no state is left to plot against. Plot 'worst_case', or hold fewer.")
    varying = regimes + free
    fixed = [column for column in columns if column not in varying]
    combinations = product([nodes[column] for column in varying])
    points = np.tile(central_point(answer), (len(combinations), 1))
    points[:, varying] = combinations
    points[:, list(held)] = list(held.values())
    return _Slice(problem, nodes, free, regimes, fixed, points)


def _evaluate(
    answer: Answer, stage: int, points: Floats, quantities: Sequence[Quantity]
) -> dict[Quantity, Floats]:
    """Return the quantities at the points. The controls are computed once, and only if needed."""
    heights: dict[Quantity, Floats] = {}
    if any(quantity is not VALUE for quantity in quantities):
        heights.update(enumerate(answer.controls(points, stage).T))
    if VALUE in quantities:
        heights[VALUE] = answer.values(points, stage)
    return heights


def _draw_map(
    panel: Axes, view: _Slice, quantity: Quantity, heights: Floats, label: str | None
) -> None:
    """Draw a quantity in colour over two states."""
    across, up = view.free
    table = heights.reshape(len(view.nodes[across]), len(view.nodes[up])).T
    colours = "viridis" if quantity is VALUE else "coolwarm"
    cells = panel.pcolormesh(
        view.nodes[across], view.nodes[up], table, shading="nearest", cmap=colours
    )
    panel.figure.colorbar(cells, ax=panel, label=plain_label(_name(view.problem, quantity)))
    symbols = view.problem.coordinates
    label_panel(panel, symbols[across], symbols[up], _join(label, view.title))


def _draw_curves(
    panel: Axes, view: _Slice, quantity: Quantity, heights: Floats, label: str | None
) -> None:
    """Draw a quantity against one state, with a curve for each regime."""
    problem = view.problem
    (across,) = view.free
    nodes, symbol = view.nodes[across], problem.coordinates[across]
    discrete = symbol.is_integer or across >= len(problem.x)
    marker = "." if discrete and len(nodes) <= _MOST_MARKERS else ""
    for start in range(0, len(heights), len(nodes)):
        regime = view.where(start, view.regimes) if view.regimes else ""
        caption = plain_label(_join(label, regime))
        curve = heights[start : start + len(nodes)]
        panel.plot(nodes, curve, marker=marker, label=caption if caption else None)
    if quantity is not None and problem.u[quantity].is_integer:
        panel.yaxis.set_major_locator(MaxNLocator(integer=True))
    label_panel(panel, symbol, _name(problem, quantity), view.title)


def _name(problem: Problem, quantity: Quantity) -> str:
    return "value" if quantity is None else str(problem.u[quantity])


def _join(*parts: str | None) -> str:
    """Return the parts that are not empty, separated by commas."""
    return ", ".join(part for part in parts if part)
