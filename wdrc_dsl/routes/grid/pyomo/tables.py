"""The tabulated cost to go, as Pyomo components.

A table has the values v_0, ..., v_K at the nodes x_0 < ... < x_K, and y is the next state.

The convex form, for one axis, uses the largest convex function below the table. That is the lower
hull of the points (x_k, v_k), found by the monotone chain (Andrew, "Another efficient algorithm
for convex hulls in two dimensions", 1979). The cost to go is a variable above each segment:

    cost_to_go >= intercept_k + slope_k * y    for each cell k, and for both sides of the domain.

The smooth form starts from linear interpolation, written with the ramp r(z) = max(z, 0):

    v(y) = v_0 + sum_k (v_{k+1} - v_k) * share_k(y),
    share_k(y) = (r(y - x_k) - r(y - x_{k+1})) / (x_{k+1} - x_k).

So share_k is how much of cell k lies below y. A parabola replaces the corner of each ramp, which
makes v a quadratic spline near the table. On several axes the formula is applied to each in turn.
"""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pyomo.environ as pyo

from wdrc_dsl.arrays import Floats, largest
from wdrc_dsl.routes.grid.mesh import Mesh
from wdrc_dsl.routes.grid.pyomo.builder import Builder, store, unit_for
from wdrc_dsl.routes.grid.pyomo.expressions import (
    ABOVE,
    BELOW,
    Expression,
    Sense,
    at_most,
    equal,
    if_then_else,
)

#: A slope within this share of the steepest one counts as zero.
_FLAT_SLOPE = 1e-9
#: The ends of the domain are hardly rounded: over one part in so many of their cell.
_END_ROUNDING_PARTS = 50


class Envelope(NamedTuple):
    """The largest convex function below a table on one axis, by its `values` at the nodes.

    `outer_slopes` and `is_exact` describe the lower and the upper side of the domain. On a side
    that is not exact, clipping the next state is not convex, and the function goes on linearly.
    `state_senses` has BELOW if the function never rises, and ABOVE if it never falls: the next
    state may be translated in those senses.
    """

    values: Floats
    outer_slopes: tuple[float, float]
    is_exact: tuple[bool, bool]
    state_senses: tuple[Sense, ...]


def convex_envelope(mesh: Mesh, table: Floats) -> Envelope | None:
    """Return the envelope of a table, or None beyond one axis, where cells are not linear."""
    if len(mesh.axes) > 1:
        return None
    if len(table) == 1:
        return Envelope(table, (0.0, 0.0), (True, True), (BELOW, ABOVE))
    nodes = mesh.axes[0]
    hull = _lower_hull(nodes, table)
    values = np.interp(nodes, nodes[hull], table[hull])
    slopes = np.diff(values) / np.diff(nodes)
    first, last = slopes[0], slopes[-1]
    flat = _FLAT_SLOPE * largest(slopes)
    never_falls, never_rises = bool(first >= -flat), bool(last <= flat)
    senses = []
    if never_rises:
        senses.append(BELOW)
    if never_falls:
        senses.append(ABOVE)
    if mesh.extrapolate:
        return Envelope(values, (first, last), (True, True), tuple(senses))
    outer_slopes = min(first, 0.0), max(last, 0.0)
    return Envelope(values, outer_slopes, (never_falls, never_rises), tuple(senses))


def _lower_hull(nodes: Floats, values: Floats) -> list[int]:
    """Return the indices of the vertices of the lower convex hull, from left to right."""
    hull: list[int] = []
    for right in range(len(nodes)):
        while len(hull) > 1:
            left, middle = hull[-2:]
            # These are the slopes on both sides of the middle node, times both cells' widths.
            before = (values[middle] - values[left]) * (nodes[right] - nodes[middle])
            after = (values[right] - values[middle]) * (nodes[middle] - nodes[left])
            if before < after:
                break
            hull.pop()
        hull.append(right)
    return hull


class ConvexTable:
    """A convex piecewise-linear function of one state, with rows for each disturbance point."""

    def __init__(self, builder: Builder, mesh: Mesh, points: Sequence[int]) -> None:
        self._builder = builder
        self._nodes = mesh.axes[0] if mesh.axes else np.zeros(1)
        segments = range(len(self._nodes) + 1)
        doc = "of the cost to go: below the domain, on each cell, and above the domain"
        self._intercept = builder.add_parameter("intercept", segments, doc=doc)
        self._slope = builder.add_parameter("slope", segments, doc=doc)
        self._next_state = builder.add(
            "next_state", pyo.Var(points, doc="in a power of ten, if large")
        )
        self._cost_to_go = builder.add("cost_to_go", pyo.Var(points))
        self._dynamics = builder.add("dynamics", pyo.Constraint(points))
        self._segments = builder.add("segments", pyo.Constraint(points, segments))

    def cost_at(self, point: int, next_states: Sequence[Expression]) -> Expression:
        """Add the rows of one disturbance point, and return the cost to go there."""
        state = unit_for(largest(self._nodes)) * self._next_state[point]
        cost = self._cost_to_go[point]
        self._dynamics[point] = equal(next_states[0] if next_states else 0, state)
        self._builder.define(self._next_state[point], self._dynamics[point])
        for k, slope in self._slope.items():
            self._segments[point, k] = at_most(self._intercept[k] + slope * state, cost)
            self._builder.define(cost, self._segments[point, k])
        return cost

    def update(self, envelope: Envelope) -> None:
        """Set the function to an envelope."""
        below, above = envelope.outer_slopes
        slopes = np.r_[below, np.diff(envelope.values) / np.diff(self._nodes), above]
        anchors = [0, *range(len(self._nodes))]  # A node that each segment passes through.
        store(self._slope, slopes)
        store(self._intercept, envelope.values[anchors] - slopes * self._nodes[anchors])


class SmoothTable:
    """Multilinear interpolation with its corners rounded: a quadratic spline, an approximation."""

    def __init__(self, builder: Builder, mesh: Mesh) -> None:
        self._builder, self._mesh = builder, mesh
        self._shape = tuple(map(len, mesh.axes))
        self._differences = builder.add_parameter(
            "value_difference",
            range(mesh.size // mesh.regimes),
            doc="of the cost to go along every axis, in row order; a spline approximates it",
        )
        self._shares = builder.add("cell_share", pyo.Expression(pyo.Any))

    def cost_at(self, point: int, next_states: Sequence[Expression]) -> Expression:
        """Add the cell shares of one disturbance point, and return the cost to go there."""
        terms = list(self._differences.values())
        for axis in reversed(range(len(next_states))):
            state = self._builder.variable_for(next_states[axis])
            shares = self._cell_shares(point, axis, state)
            length = len(shares)
            lines = [terms[start : start + length] for start in range(0, len(terms), length)]
            terms = [
                sum(share * term for share, term in zip(shares, line, strict=True))
                for line in lines
            ]
        return terms[0]

    def update(self, table: Floats) -> None:
        """Set the values at the nodes."""
        differences = table.reshape(self._shape)
        for axis in range(differences.ndim):
            differences = np.diff(differences, axis=axis, prepend=0)
        store(self._differences, differences.ravel())

    def _cell_shares(self, point: int, axis: int, state: Expression) -> list[Expression]:
        """Return the weights along one axis: 1 for the first value, then each cell's share."""
        nodes = self._mesh.axes[axis].tolist()
        if len(nodes) == 1:
            return [1]
        # An inner corner is rounded as far as the middle of the narrower of its two cells.
        cells = np.diff(nodes)
        inner = np.minimum(cells[1:], cells[:-1]) / 2
        widths = [cells[0] / _END_ROUNDING_PARTS, *inner, cells[-1] / _END_ROUNDING_PARTS]
        ramps = [
            _rounded_ramp(state - node, float(width))
            for node, width in zip(nodes, widths, strict=True)
        ]
        if self._mesh.extrapolate:  # The first and the last cell go on without end.
            ramps[0] = state - nodes[0]
            ramps[-1] = 0
        for cell, (left, right) in enumerate(itertools.pairwise(ramps)):
            self._shares[point, axis, cell] = (left - right) / float(cells[cell])
        return [1, *(self._shares[point, axis, cell] for cell in range(len(cells)))]


def _rounded_ramp(z: Expression, width: float) -> Expression:
    """Return ``max(z, 0)``, with a parabola within `width` of the corner."""
    parabola = (z + width) ** 2 / (4 * width)
    return if_then_else(z >= width, z, if_then_else(z <= -width, 0, parabola))
