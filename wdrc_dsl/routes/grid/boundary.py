"""Correct the place at which the boundary of a feasible set crosses the edges of the mesh.

Between a feasible node i and an infeasible neighbour o, the interpolated margin is zero at

    s = W(i) / (W(i) - W(o))

of the way. That is accurate where W is smooth. But W jumps at the boundary if the dynamics are
unstable there, and the crossing may then have no feasible control. Bisection finds a share that has
one. Then W(i) and W(o) are raised to match, by the least sum of squares, since other edges use them
too. The set only ever shrinks by this.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import scipy

from wdrc_dsl.arrays import Bools, Floats, Ints
from wdrc_dsl.routes.grid.mesh import Mesh
from wdrc_dsl.routes.grid.table import MARGIN_TOLERANCE

#: A segment is halved so many times in search of its last feasible point.
_BISECTIONS = 5


def beside(mesh: Mesh, marked: Bools) -> Bools:
    """Return the nodes that share a cell with a marked node."""
    sizes = np.ones(len(mesh.shape), dtype=int)
    sizes[: len(mesh.axes)][~mesh.integer] = 3
    return scipy.ndimage.maximum_filter(marked.reshape(mesh.shape), sizes, mode="nearest").ravel()


def mesh_steps(mesh: Mesh) -> Floats:
    """Return the length of a step along each axis: 1, or very long between discrete states."""
    steps = np.full(len(mesh.shape), float(sum(mesh.shape)))
    steps[: len(mesh.axes)][~mesh.integer] = 1.0
    return steps


def nearest_inside(mesh: Mesh, inside: Bools) -> Ints:
    """Return each node's nearest node of those `inside`: one with its discrete states, if any."""
    indices = scipy.ndimage.distance_transform_edt(
        ~inside.reshape(mesh.shape), mesh_steps(mesh), return_distances=False, return_indices=True
    )
    return np.asarray(np.ravel_multi_index(tuple(indices), mesh.shape)).ravel()


def last_feasible_shares(
    inner: Floats, outer: Floats, is_feasible: Callable[[Floats], Bools]
) -> Floats:
    """Return how far along each segment, from its feasible `inner` end, points stay feasible."""
    shares = np.zeros(len(inner))
    for halvings in range(1, _BISECTIONS + 1):
        trial = shares + 0.5**halvings
        shares = np.where(is_feasible(along(inner, outer, trial)), trial, shares)
    return shares


def along(inner: Floats, outer: Floats, shares: Floats) -> Floats:
    """Return the points at shares of the way from `inner` to `outer`."""
    return inner + shares[:, None] * (outer - inner)


def tightened(
    mesh: Mesh, margins: Floats, is_feasible: Callable[[Floats], Bools], factor: float = 1
) -> Floats:
    """Return margins whose infeasible crossings have moved `factor` times as far as they must."""
    inner, outer = _crossed_edges(mesh, margins)
    shares = margins[inner] / (margins[inner] - margins[outer])
    crossings = along(mesh.points[inner], mesh.points[outer], shares)
    wrong = ~is_feasible(crossings)
    if not wrong.any():
        return margins
    inner, outer = inner[wrong], outer[wrong]
    kept = last_feasible_shares(mesh.points[inner], crossings[wrong], is_feasible)
    shares = shares[wrong] * np.maximum(1 - factor * (1 - kept), 0.5**_BISECTIONS)
    weights = np.array([1 - shares, shares])
    shortfall = -(weights * margins[[inner, outer]]).sum(axis=0)
    rises = np.zeros(mesh.size)
    np.maximum.at(rises, np.array([inner, outer]), shortfall * weights / (weights**2).sum(axis=0))
    return margins + rises


def _crossed_edges(mesh: Mesh, margins: Floats) -> tuple[Ints, Ints]:
    """Return the two nodes of each edge on which the margin goes from negative to positive."""
    nodes = np.arange(mesh.size).reshape(mesh.shape)
    firsts, seconds = [], []
    for axis in np.flatnonzero(~mesh.integer):
        lower, upper = np.delete(nodes, -1, axis).ravel(), np.delete(nodes, 0, axis).ravel()
        firsts += [lower, upper]
        seconds += [upper, lower]
    inner, outer = np.concatenate(firsts), np.concatenate(seconds)
    crossed = (margins[inner] < -MARGIN_TOLERANCE) & (margins[outer] > MARGIN_TOLERANCE)
    return inner[crossed], outer[crossed]
