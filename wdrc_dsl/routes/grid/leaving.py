"""Where the state leaves the domain, and how much that matters.

Let a next state lie at the distance d beyond a side. The values v_0, v_1 and v_2 on that side, and
one and two steps h inside it, continue outwards by Newton's formula to

    v(d) = v_0 + s * (v_0 - v_1) + s * (s + 1) / 2 * (v_0 - 2 v_1 + v_2),    s = d / h.

Clipping drops the last two terms, and linear extrapolation the last one. Their expected size is the
error that a stage adds, and `Flow` sums it over the stages. This takes no further solve, but it
assumes that the value goes on as it does near the side. `check` widens the domain instead.
"""

from __future__ import annotations

import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from wdrc_dsl.arrays import Floats, largest
from wdrc_dsl.routes.answer import Distributions
from wdrc_dsl.routes.grid.discretisation import Discretisation
from wdrc_dsl.routes.grid.flow import USUAL_RUNS, Flow, Run
from wdrc_dsl.routes.grid.mesh import Mesh
from wdrc_dsl.routes.grid.table import StageTable, TabulatedCost
from wdrc_dsl.routes.grid.variants import Side
from wdrc_dsl.routes.stage.cost_to_go import CostToGo

#: A solve warns above this one-step probability of leaving, and whenever the bias is serious.
_LIKELY = 0.01
#: A bias is serious above this share of the value's range over the domain.
_SERIOUS_SHARE = 0.01
#: A warning lists at most so many sides.
_MOST_SIDES_NAMED = 3
#: A bias is compared with the average, but with no less than this share of the values' range.
_LEAST_AVERAGE_SHARE = 1e-3


@dataclass
class Exit:
    """The largest `distance` of a next state beyond a side, and the largest `bias` of a stage."""

    distance: float = 0.0
    bias: float = 0.0


class Leaving:
    """The ways out of the domain in some solved stages, under the samples or the worst case."""

    def __init__(self, grid: Discretisation, tables: Sequence[StageTable], expected: bool) -> None:
        """If leaving is `expected` but a sample of the stages shows none, more are searched."""
        self._mesh = grid.mesh
        self.exits: dict[Side, Exit] = {}
        self._flow = Flow(grid, tables)
        #: The estimated error at the nodes of the first stage.
        self.bias = self._flow.accumulate(self._stage_bias)
        runs = USUAL_RUNS
        while expected and not self.exits and runs < len(tables):
            runs *= 4
            self._flow = Flow(grid, tables, runs)
            self.bias = self._flow.accumulate(self._stage_bias)

    def frequency(self, sides: Collection[Side]) -> Floats:
        """Return from each node the discounted number of times that the state leaves by sides."""

        def chances(run: Run) -> Floats:
            total = np.zeros(self._mesh.size)
            for side, rows, _, weights in self._departures(run, run.sweep.worst):
                if side in sides:
                    total += np.bincount(rows, weights, self._mesh.size)
            return total

        return self._flow.accumulate(chances)

    def _stage_bias(self, run: Run) -> Floats:
        """Return the error that a stage adds at each node, and record its exits."""
        mesh, problem = self._mesh, run.grid.problem
        cases = [run.sweep.worst]
        if not (problem.is_nominal or problem.r):  # Recourse is known at the worst case only.
            cases.append(run.transitions.nominal)
        totals = np.zeros((len(cases), mesh.size))
        for total, distributions in zip(totals, cases, strict=True):
            for side, rows, states, weights in self._departures(run, distributions):
                axis, end = side
                points = np.hstack([states, mesh.points[rows, len(mesh.axes) :]])
                dropped = _dropped_terms(mesh, run.table.cost_to_go, points, side)
                bias = run.grid.problem.discount * np.bincount(rows, weights * dropped, mesh.size)
                total += bias
                known = self.exits.setdefault(side, Exit())
                known.distance = max(known.distance, largest(states[:, axis] - mesh.box[end, axis]))
                known.bias = max(known.bias, bias.max())
        return totals.max(axis=0)

    def _departures(
        self, run: Run, distributions: Distributions
    ) -> list[tuple[Side, np.ndarray, Floats, Floats]]:
        """Return for each side the nodes, next states and weights of the moves beyond it."""
        if not run.table.cost_to_go.depends_on_states:
            return []
        chunks = run.transitions.map_chunks(partial(_outside, self._mesh), run.sweep, distributions)
        rows, states, weights = (np.concatenate(parts) for parts in zip(*chunks, strict=True))
        departures = []
        for end, beyond in enumerate(self._mesh.beyond(states)):
            for axis in np.flatnonzero(beyond.any(axis=0)):
                chosen = beyond[:, axis]
                departures.append(((int(axis), end), rows[chosen], states[chosen], weights[chosen]))
        return departures


def stays_within(mesh: Mesh, grid: Discretisation, tables: Sequence[StageTable]) -> bool:
    """Return whether, in stages solved on a wider grid, no state of `mesh` moves beyond it."""
    inside = ~mesh.outside(grid.mesh.points[:, : len(mesh.axes)])
    for run in Flow(grid, tables, runs=len(tables)).runs():
        chunks = run.transitions.map_chunks(partial(_outside, mesh), run.sweep, run.sweep.worst)
        if any(inside[rows].any() for rows, _, _ in chunks):
            return False
    return True


def side_text(grid: Discretisation, side: Side) -> str:
    """Return a side in the user's names, such as ``'x' above 2.5``."""
    axis, end = side
    direction = "above" if end else "below"
    return f"'{grid.problem.x[axis]}' {direction} {grid.mesh.box[end, axis]:g}"


def leaving_message(
    grid: Discretisation, tables: Sequence[StageTable], probability: float
) -> tuple[str | None, bool]:
    """Return what to say of a state that leaves the domain, and whether it merits a warning."""
    leaving = Leaving(grid, tables, expected=True)
    if not leaving.exits:
        return None, False
    ranked = sorted(leaving.exits.items(), key=lambda item: -item[1].bias)
    sides = [
        f"{side_text(grid, side)} by up to {way.distance:.2g}"
        for side, way in ranked[:_MOST_SIDES_NAMED]
    ]
    if len(ranked) > len(sides):
        sides.append(f"and {len(ranked) - len(sides)} more sides")
    costs = tables[0].cost.at(grid.mesh.points)
    finite = np.isfinite(costs)
    bias, spread = leaving.bias[finite], float(np.ptp(costs[finite]))
    verb = "clipped" if grid.outside == "clip" else "extrapolated"
    leavers = [grid.problem.x[axis] for (axis, _), _ in ranked]
    names = [f"'{own.name}'" for own in grid.problem.states if set(own.symbols) & set(leavers)]
    opening = (
        f"From some nodes the next state leaves the domain of {', '.join(names)} with probability "
        f"{probability:.3g}: {', '.join(sides)}. It is {verb}"
    )
    size = (
        f"by roughly {bias.max():.2g} at worst and {np.median(bias):.2g} at a typical node, where "
        f"its range over the domain is {spread:.3g}"
    )
    subject = "value"
    if tables[0].average is not None:
        subject, average = "average", grid.problem.sign * tables[0].average
        size = f"by roughly {bias.max():.2g}, where the average is {average:.3g}"
        spread = min(spread, max(abs(average), _LEAST_AVERAGE_SHARE * spread))
    if bias.max() > _SERIOUS_SHARE * spread + 2 * math.ulp(largest(costs)):
        return (
            f"{opening}, which is serious: it biases the {subject} {size}. Widen the domain, or "
            "keep the state inside with a constraint."
        ), True
    return (
        f"{opening}, which looks harmless: if the value goes on as it does near the edge, it is "
        f"biased {size}. check() tries a wider domain."
    ), probability > _LIKELY


def _outside(
    mesh: Mesh, rows: slice, states: Floats, weights: Floats
) -> tuple[np.ndarray, Floats, Floats]:
    """Return the nodes, next states and weights of the moves in a chunk that leave the mesh."""
    leaves = mesh.outside(states) & (weights > 0)
    return rows.start + np.nonzero(leaves)[0], states[leaves], weights[leaves]


def _dropped_terms(mesh: Mesh, cost_to_go: CostToGo, points: Floats, side: Side) -> Floats:
    """Return the size of the terms that are lost at points beyond a side."""
    axis, end = side
    nodes = mesh.axes[axis]
    is_exact = mesh.extrapolate and not isinstance(cost_to_go, TabulatedCost)
    if is_exact or len(nodes) == 1:
        return np.zeros(len(points))
    distance = abs(points[:, axis] - mesh.box[end, axis])
    gap = nodes[-1] - nodes[-2] if end else nodes[1] - nodes[0]
    step = np.minimum(np.maximum(distance, gap), (nodes[-1] - nodes[0]) / 2)
    inside = points.copy()
    inside[:, : len(mesh.axes)] = np.clip(points[:, : len(mesh.axes)], *mesh.box)
    values = []
    for _ in range(3):
        values.append(cost_to_go.at(inside))
        inside[:, axis] += -step if end else step
    share = distance / step
    with np.errstate(invalid="ignore"):
        dropped = share * (share + 1) / 2 * abs(values[0] - 2 * values[1] + values[2])
        if not mesh.extrapolate:
            dropped += share * abs(values[0] - values[1])
    return np.where(np.isfinite(dropped), dropped, 0.0)
