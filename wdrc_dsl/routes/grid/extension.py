"""Finite values for the nodes outside the feasible set, so that values inside can be interpolated.

A node o outside the set takes the value of a site b inside it. If o shares a cell with a feasible
node i, then b is the last feasible point on the segment from i to o, which bisection finds.
Otherwise no feasible point gives o any weight, and b is the nearest feasible node. Every value is
thus that of a feasible state, and no policy can gain from a cost that breaks the constraints.

That alone has an error of the order of a cell. So the value is continued linearly, by an offset:

    v(o) = v(b) + offset,        offset = v(b) - v(2 b - o).

The offsets stay fixed during an iteration, which therefore remains a contraction.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from wdrc_dsl.arrays import Bools, Floats, Ints
from wdrc_dsl.routes.grid.boundary import beside, last_feasible_shares, nearest_inside
from wdrc_dsl.routes.grid.margins import FeasibleSet, StageAtTime
from wdrc_dsl.routes.grid.table import MARGIN_TOLERANCE
from wdrc_dsl.routes.stage.step import Effort


@dataclass(frozen=True, eq=False)
class Sites:
    """The point at which each node's value is computed, with feasible controls there.

    The `rim` lists the nodes outside the set that share a cell with one inside.
    """

    points: Floats
    controls: Floats
    rim: Ints


def find_sites(stage: StageAtTime, feasible: FeasibleSet) -> Sites:
    """Return the sites of a feasible set. Without a feasible node, they are the nodes."""
    mesh, inside = stage.stage.mesh, feasible.margins <= MARGIN_TOLERANCE
    if not inside.any():
        return Sites(mesh.points, feasible.controls, np.zeros(0, dtype=np.int64))
    nearest = nearest_inside(mesh, inside)
    points, controls = mesh.points[nearest], feasible.controls[nearest]
    rim = np.flatnonzero(beside(mesh, inside) & ~inside)
    inner, outer, start = points[rim], mesh.points[rim], controls[rim]

    def is_feasible(trials: Floats) -> Bools:
        found, finite = _feasible_controls(stage, trials, start)
        points[rim[finite]], controls[rim[finite]] = trials[finite], found[finite]
        return finite

    # Each feasible trial is further out than the one before, so the last of them is kept.
    last_feasible_shares(inner, outer, is_feasible)
    return Sites(points, controls, rim)


def linear_offsets(stage: StageAtTime, sites: Sites, effort: Effort) -> Floats:
    """Return what to add to the value at each node's site, to continue the value linearly."""
    mesh, offsets = stage.stage.mesh, np.zeros(len(sites.points))
    mirrored = 2 * sites.points[sites.rim] - mesh.points[sites.rim]
    within = ~mesh.outside(mirrored[:, : len(mesh.axes)])
    rows, mirrored = sites.rim[within], mirrored[within]
    mirrored[:, : len(mesh.axes)] = np.clip(mirrored[:, : len(mesh.axes)], *mesh.box)
    controls, finite = _feasible_controls(stage, mirrored, sites.controls[rows])
    rows = rows[finite]
    at_sites = stage.sweep(sites.points[rows], sites.controls[rows], effort).values
    further_in = stage.sweep(mirrored[finite], controls[finite], effort).values
    with np.errstate(invalid="ignore"):
        offsets[rows] = np.nan_to_num(at_sites - further_in, posinf=0, neginf=0)
    return offsets


def _feasible_controls(stage: StageAtTime, points: Floats, start: Floats) -> tuple[Floats, Bools]:
    """Return feasible controls with a finite cost at points, and whether each point has any."""
    margins, controls = stage.margins(points, start, rough=False)
    finite = margins <= MARGIN_TOLERANCE
    rows = np.flatnonzero(finite)
    controls[rows], finite[rows] = stage.finite_controls(points[rows], controls[rows])
    return controls, finite
