"""The tabulated cost to go, as Pyomo components.

The convex form is the epigraph of the table's segments. The smooth form adds up the table's
differences, each weighted by how much of its cell lies below the next state.
"""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pyomo.environ as pyo

from wdrc_dsl.arrays import Floats, largest
from wdrc_dsl.routes.grid.mesh import Mesh
from wdrc_dsl.routes.grid.pyomo.builder import Builder, unit_for
from wdrc_dsl.routes.grid.pyomo.translate import at_most, equal


class Envelope(NamedTuple):
    """The largest convex function below a table on one axis.

    `beyond` are its slopes on the two sides of the domain. On a side that is not `exact`,
    clipping is not convex, and the function goes on linearly instead.
    """

    values: Floats
    beyond: tuple[float, float]
    exact: tuple[bool, bool]
    trends: tuple[int, ...]  # -1 if it never rises, 1 if it never falls


def convex_envelope(mesh: Mesh, table: Floats) -> Envelope | None:
    """Return the envelope of a table, or None beyond one axis, where cells are not linear."""
    if len(mesh.axes) > 1:
        return None
    if len(table) == 1:
        return Envelope(table, (0.0, 0.0), (True, True), (-1, 1))
    nodes, hull = mesh.axes[0], list[int]()
    for k in range(len(nodes)):
        while len(hull) > 1:
            i, j = hull[-2:]
            if (table[j] - table[i]) * (nodes[k] - nodes[j]) < (table[k] - table[j]) * (
                nodes[j] - nodes[i]
            ):
                break
            hull.pop()
        hull.append(k)
    values = np.interp(nodes, nodes[hull], table[hull])
    slopes = np.diff(values) / np.diff(nodes)
    first, last, noise = slopes[0], slopes[-1], 1e-9 * largest(slopes)
    rising, falling = bool(first >= -noise), bool(last <= noise)
    trends = (-1,) * falling + (1,) * rising
    if mesh.extrapolate:
        return Envelope(values, (first, last), (True, True), trends)
    return Envelope(values, (min(first, 0.0), max(last, 0.0)), (rising, falling), trends)


class ConvexTable:
    """A convex piecewise-linear function of one state."""

    def __init__(self, builder: Builder, mesh: Mesh, points: Sequence[int]) -> None:
        self._nodes = mesh.axes[0] if mesh.axes else np.zeros(1)
        segments = range(len(self._nodes) + 1)
        doc = "of the cost to go: below the domain, on each cell, and above the domain"
        self._intercept = builder.parameter("intercept", segments, doc=doc)
        self._slope = builder.parameter("slope", segments, doc=doc)
        self._next = builder.add("next_state", pyo.Var(points, doc="in a power of ten, if large"))
        self._value = builder.add("cost_to_go", pyo.Var(points))
        self._links = builder.add("dynamics", pyo.Constraint(points))
        self._cuts = builder.add("segments", pyo.Constraint(points, segments))

    def at(self, point: int, states: Sequence[Any]) -> Any:
        """Return the cost to go from a next state."""
        y, value = unit_for(largest(self._nodes)) * self._next[point], self._value[point]
        self._links[point] = equal(y, states[0] if states else 0)
        for k, slope in self._slope.items():
            self._cuts[point, k] = at_most(self._intercept[k] + slope * y, value)
        return value

    def update(self, envelope: Envelope) -> None:
        """Set the table."""
        below, above = envelope.beyond
        slopes = np.r_[below, np.diff(envelope.values) / np.diff(self._nodes), above]
        starts = [0, *range(len(self._nodes))]
        _store(self._slope, slopes)
        _store(self._intercept, envelope.values[starts] - slopes * self._nodes[starts])


class SmoothTable:
    """Multilinear interpolation with its corners rounded: a quadratic spline, an approximation."""

    def __init__(self, builder: Builder, mesh: Mesh, points: Sequence[int]) -> None:
        self._builder, self._mesh = builder, mesh
        self._shape = tuple(map(len, mesh.axes))
        self._differences = builder.parameter(
            "value_difference",
            range(mesh.size // mesh.regimes),
            doc="of the cost to go along every axis, in row order; a spline approximates it",
        )
        self._shares = builder.add("cell_share", pyo.Expression(pyo.Any))

    def at(self, point: int, states: Sequence[Any]) -> Any:
        """Return the cost to go from a next state."""
        terms = list(self._differences.values())
        for axis in reversed(range(len(states))):
            shares = self._cell_shares(point, axis, self._builder.define(states[axis]))
            terms = [
                sum(share * term for share, term in zip(shares, terms[start:], strict=False))
                for start in range(0, len(terms), len(shares))
            ]
        return terms[0]

    def update(self, table: Floats) -> None:
        """Set the table."""
        differences = table.reshape(self._shape)
        for axis in range(differences.ndim):
            differences = np.diff(differences, axis=axis, prepend=0)
        _store(self._differences, differences.ravel())

    def _cell_shares(self, point: int, axis: int, y: Any) -> list[Any]:
        nodes = self._mesh.axes[axis].tolist()
        if len(nodes) == 1:
            return [1]
        # Each corner is rounded as far as the middle of its cells, and the two ends hardly at all.
        gaps = np.diff(nodes)
        widths = [gaps[0] / 50, *np.minimum(gaps[1:], gaps[:-1]) / 2, gaps[-1] / 50]
        ramps = [_ramp(y - node, float(w)) for node, w in zip(nodes, widths, strict=True)]
        if self._mesh.extrapolate:
            ramps[0], ramps[-1] = y - nodes[0], 0
        for cell, (near, far) in enumerate(itertools.pairwise(ramps)):
            self._shares[point, axis, cell] = (near - far) / float(gaps[cell])
        return [1, *(self._shares[point, axis, cell] for cell in range(len(gaps)))]


def _store(parameter: Any, values: Floats) -> None:
    parameter.store_values(dict(enumerate(values.tolist())), check=False)


def _ramp(z: Any, width: float) -> Any:
    """Return ``max(z, 0)``, with a parabola within `width` of the corner."""
    return pyo.Expr_if(z >= width, z, pyo.Expr_if(z <= -width, 0, (z + width) ** 2 / (4 * width)))
