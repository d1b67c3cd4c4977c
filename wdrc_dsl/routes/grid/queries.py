"""The controls of a solution with a feasible set, at points between the nodes."""

from __future__ import annotations

import numpy as np

from wdrc_dsl.arrays import Floats
from wdrc_dsl.errors import warn
from wdrc_dsl.routes.grid.margins import StageAtTime, beside
from wdrc_dsl.routes.grid.table import MARGIN_TOLERANCE, StageTable
from wdrc_dsl.routes.stage.step import Effort


def best_controls(stage: StageAtTime, points: Floats, start: Floats, effort: Effort) -> Floats:
    """Return the best controls that keep the constraints, or NaN where there are none.

    At the very edge of the set no control may lead back into it. The safest is then taken.
    """
    sweep = stage.sweep(points, start, effort)
    controls, failed = sweep.controls, np.isinf(sweep.values)
    if failed.any() and stage.next_margins is not None:
        safest = stage.stage.safest_feasible(points[failed], stage.next_margins, stage.time)
        sweep = stage.sweep(points[failed], safest, effort)
        controls[failed] = np.where(np.isinf(sweep.values)[:, None], safest, sweep.controls)
    else:
        controls[failed] = np.nan
    return controls


def controls_at_edge(stage: StageAtTime, table: StageTable, points: Floats) -> Floats:
    """Return the safest controls for paths that have slipped just outside the set; else NaN."""
    mesh = table.cost.mesh
    controls = np.full((len(points), table.controls.shape[1]), np.nan)
    near = np.flatnonzero(beside(mesh, np.isfinite(table.cost.costs))[mesh.nearest(points)])
    if mesh.integer.all():
        return controls
    if stage.next_margins is not None:
        controls[near] = stage.stage.safest_feasible(points[near], stage.next_margins, stage.time)
    rows = near[np.isnan(controls[near]).any(axis=1)]
    margins, controls[rows] = stage.margins(points[rows], None, rough=False)
    if (margins > MARGIN_TOLERANCE).any() and not np.isnan(controls).any():
        warn(
            "Some paths reached the edge of the approximate feasible set, where even the safest "
            "control breaks a constraint. Refine the grid, or start further inside the set."
        )
    return controls
