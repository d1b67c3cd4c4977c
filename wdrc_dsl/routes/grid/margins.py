"""The feasible set on a mesh: the states from which the constraints can be kept.

An infinite value cannot be interpolated, since it would spread by a cell in every sweep. So the set
is described by a margin W, which can. With the largest residual g of the constraints, measured
without units, and the dynamics f,

    W(x) = min over u of max(g(x, u), max over w of W(f(x, u, w))),

where w ranges over the disturbances that can occur. The feasible set is where W <= 0. A finite
horizon applies this once a stage. An infinite one iterates it upwards from a negative constant. For
a given policy there is no minimum.

A cost may also be infinite where no residual says so, as log(c) is at c = 0. A node with no finite
cost gets a margin just above zero, which excludes that node but not the cells around it.

Sources: Bertsekas, "Infinite-time reachability of state-space regions by using feedback control"
(1972), for the recursion of the sets; Mitchell, Bayen and Tomlin, "A time-dependent Hamilton-Jacobi
formulation of reachable sets for continuous dynamic games" (2005), for sets as levels of a value.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import scipy

from wdrc_dsl.arrays import Bools, Floats
from wdrc_dsl.routes.grid.boundary import beside, mesh_steps, tightened
from wdrc_dsl.routes.grid.given import GivenPolicy
from wdrc_dsl.routes.grid.mesh import Mesh
from wdrc_dsl.routes.grid.stages import Stage
from wdrc_dsl.routes.grid.table import LARGEST_MARGIN, MARGIN_TOLERANCE, STEP_TOLERANCE, GuardedCost
from wdrc_dsl.routes.stage.cost_to_go import CostToGo
from wdrc_dsl.routes.stage.step import Effort, Start, Sweep

#: The iteration has settled when no margin rises by more than this in a sweep.
_SETTLED = 1e-6
#: It may take so many sweeps for each node along the axes, and this many at least.
_SWEEPS_PER_NODE, _FEWEST_SWEEPS = 4, 300
#: It may also go on until the discount has shrunk to this, within so many sweeps.
_NEGLIGIBLE_DISCOUNT, _MOST_DISCOUNT_SWEEPS = 1e-6, 10_000
#: The set is still shrinking if a node would leave it in so many times as many sweeps again.
_FORECAST = 10
#: The boundary is then corrected at most so many times. Steps may grow after the first few.
_CORRECTIONS, _PLAIN_CORRECTIONS = 8, 1
#: A node without a finite cost gets this margin, and its feasible neighbours at most the second.
_JUST_OUTSIDE, _JUST_INSIDE = 10 * MARGIN_TOLERANCE, -1e-4
#: A node with this margin is feasible, but no step may aim for it.
_BARELY_FEASIBLE = 2 * STEP_TOLERANCE


class FeasibleSet(NamedTuple):
    """The margins at the nodes, with feasible controls inside the set and NaN outside.

    If the set was still shrinking when its iteration stopped, `unsettled` has the number of sweeps.
    """

    margins: Floats
    controls: Floats
    unsettled: int = 0


@dataclass(frozen=True, eq=False)
class StageAtTime:
    """A stage at a time, before a cost to go. The controls are the best, or those of a policy."""

    stage: Stage
    time: int
    cost_to_go: CostToGo
    policy: GivenPolicy | None

    @property
    def next_margins(self) -> Floats | None:
        """The margins of the next stage, if they restrict the controls."""
        return self.cost_to_go.margins if isinstance(self.cost_to_go, GuardedCost) else None

    def before(self, margins: Floats) -> StageAtTime:
        """Return the stage before a feasible set in which all costs are zero."""
        return replace(self, cost_to_go=self.stage.guarded(np.zeros(len(margins)), margins))

    def sweep(self, points: Floats, start: Start, effort: Effort) -> Sweep:
        """Return the worst-case costs at points. For a policy, `start` must have its controls."""
        step = self.stage.step
        operator = step.bellman_operator if self.policy is None else step.policy_operator
        return operator(points, self.cost_to_go, self.time, start, effort)

    def margins(self, points: Floats, start: Floats | None, rough: bool) -> tuple[Floats, Floats]:
        """Return the margins at points and their controls. `start` has controls to try first."""
        if self.policy is None:
            sweep = self.stage.safest(points, self.next_margins, self.time, start, rough)
            margins, controls = sweep.values, sweep.controls
        else:
            controls = self.policy.controls(points, self.time)
            margins = self.stage.margins_of(points, controls, self.next_margins, self.time)
        return np.minimum(margins, LARGEST_MARGIN), controls

    def has_margin(self, points: Floats) -> Bools:
        """Return whether the margin at each point is that of a feasible state."""
        margins, _ = self.margins(points, None, rough=False)
        return margins <= MARGIN_TOLERANCE

    def finite_controls(self, points: Floats, safest: Floats) -> tuple[Floats, Bools]:
        """Return controls with a finite cost, trying the `safest` first, and where they exist."""
        if self.policy is not None:
            safest = self.policy.without_violations(self.stage.grid, points, safest, self.time)
        sweep = self.sweep(points, safest, Effort(math.inf, rough=True))
        controls, failed = sweep.controls, np.isinf(sweep.values)
        if failed.any():
            sweep = self.sweep(points[failed], safest[failed], Effort(math.inf))
            controls[failed] = np.where(np.isinf(sweep.values)[:, None], np.nan, sweep.controls)
            failed[failed] = np.isinf(sweep.values)
        return controls, ~failed


def one_stage(stage: StageAtTime) -> FeasibleSet:
    """Return the feasible set of a stage, given that of the next."""
    mesh = stage.stage.mesh
    margins, controls = stage.margins(mesh.points, None, rough=False)
    if stage.policy is not None:
        margins = _policy_margins(stage, _first_margins(stage), margins)
    margins = tightened(mesh, margins, stage.has_margin)
    margins, controls, _ = _exclude_infinite(stage, margins, controls)
    return FeasibleSet(margins, controls)


def for_ever(stage: StageAtTime) -> tuple[FeasibleSet, StageAtTime]:
    """Return the feasible set of an infinite horizon, and the stage before that set."""
    mesh = stage.stage.mesh
    feasible = _iterate(stage, _first_margins(stage))
    stage = stage.before(feasible.margins)
    *_, singular = _exclude_infinite(stage, feasible.margins, feasible.controls)
    if singular.any():
        # States that drift into such nodes are found by giving these a margin with a slope.
        sloped = _iterate(stage, np.maximum(feasible.margins, _distance_margins(mesh, singular)))
        if ((sloped.margins > MARGIN_TOLERANCE) & (feasible.margins <= MARGIN_TOLERANCE)).any():
            feasible = sloped
    margins, controls, unsettled = feasible
    # Each correction makes the next one necessary, for long if the state escapes slowly. Growing
    # steps end that sooner. With several continuous states they would erode the edges nearby.
    growth = 2 if (~mesh.integer).sum() == 1 else 1
    for attempt in range(_CORRECTIONS):
        previous, factor = margins, growth ** max(0, attempt - _PLAIN_CORRECTIONS)
        margins = tightened(mesh, margins, stage.before(margins).has_margin, factor)
        if np.array_equal(margins, previous):
            break
    while True:
        stage = stage.before(margins)
        margins, controls, lost = _exclude_infinite(stage, margins, controls)
        if not lost.any():
            return FeasibleSet(margins, controls, unsettled), stage


def _iterate(stage: StageAtTime, margins: Floats) -> FeasibleSet:
    """Raise the margins until they settle. Return them with the safest controls at all nodes."""
    mesh = stage.stage.mesh
    found, controls = stage.before(margins).margins(mesh.points, None, rough=False)
    limit = _sweep_limit(mesh, stage.stage.problem.discount)
    for _ in range(limit):
        if stage.policy is not None:
            found = _policy_margins(stage, margins, found)
        rise = np.maximum(found - margins, 0)
        margins = np.maximum(margins, found)
        if rise.max() <= _SETTLED:
            return FeasibleSet(margins, controls)
        found = _next_margins(stage.before(margins), margins, controls)
    forecast = margins + _FORECAST * limit * rise
    leaving = (margins <= MARGIN_TOLERANCE) & (forecast > MARGIN_TOLERANCE)
    return FeasibleSet(margins, controls, limit if leaving.any() else 0)


def _distance_margins(mesh: Mesh, marked: Bools) -> Floats:
    """Return margins that are barely feasible at the edge of the marked nodes, and fall from it."""
    cell = 1 / max(mesh.shape)
    outside, inside = (
        cell * scipy.ndimage.distance_transform_edt(side.reshape(mesh.shape), mesh_steps(mesh))
        for side in (~marked, marked)
    )
    margins = np.where(marked, inside.ravel() - cell + _BARELY_FEASIBLE, -outside.ravel())
    return np.clip(margins, -LARGEST_MARGIN, LARGEST_MARGIN)


def _sweep_limit(mesh: Mesh, discount: float) -> int:
    memory: float = _MOST_DISCOUNT_SWEEPS
    if discount < 1:
        memory = min(math.log(_NEGLIGIBLE_DISCOUNT, discount), memory)
    return max(_FEWEST_SWEEPS, _SWEEPS_PER_NODE * sum(mesh.shape), math.ceil(memory))


def _first_margins(stage: StageAtTime) -> Floats:
    """Return margins that the true ones are not below."""
    mesh = stage.stage.mesh
    known = None if stage.policy is None else stage.policy.own_margins(mesh.points, stage.time)
    return np.full(mesh.size, -LARGEST_MARGIN) if known is None else known


def _next_margins(stage: StageAtTime, margins: Floats, controls: Floats) -> Floats:
    """Return the margins after another sweep, and update the safest `controls` in place."""
    nodes, found = stage.stage.mesh.points, margins.copy()
    rows = np.flatnonzero(margins < LARGEST_MARGIN)
    # This runs in every sweep, and `take` copies rows faster than indexing does.
    own_nodes, own_controls = nodes.take(rows, axis=0), controls.take(rows, axis=0)
    kept = stage.stage.margins_of(own_nodes, own_controls, margins, stage.time)
    if stage.policy is not None:
        found[rows] = np.minimum(kept, LARGEST_MARGIN)
        return found
    # Margins only rise, so controls that keep theirs are still the safest.
    near_zero = np.abs(kept) <= _SETTLED
    rows = rows[kept > margins[rows] + np.where(near_zero, STEP_TOLERANCE, _SETTLED) / 2]
    found[rows], controls[rows] = stage.margins(nodes[rows], controls[rows], rough=True)
    # To leave the set is final, so only a full search may decide it.
    rows = rows[(found[rows] > MARGIN_TOLERANCE) & (margins[rows] <= MARGIN_TOLERANCE)]
    found[rows], controls[rows] = stage.margins(nodes[rows], controls[rows], rough=False)
    return found


def _policy_margins(stage: StageAtTime, old: Floats, found: Floats) -> Floats:
    """Return a policy's margins, without the zeros of controls that ride a constraint on purpose.

    Such a zero does not mean that the node is at the edge of the set, and interpolation would
    spread it. An optimal policy rides constraints wherever that pays, so its own margins are kept.
    """
    assert stage.policy is not None
    if not stage.policy.is_solution:
        return np.where(np.abs(found) <= MARGIN_TOLERANCE, old, found)
    lost = (found > MARGIN_TOLERANCE) & (old <= MARGIN_TOLERANCE)
    return np.where(lost, found, old)


def _exclude_infinite(
    stage: StageAtTime, margins: Floats, safest: Floats
) -> tuple[Floats, Floats, Bools]:
    """Exclude the nodes without a finite cost. Return margins, controls, and those nodes."""
    mesh, inside = stage.stage.mesh, margins <= MARGIN_TOLERANCE
    controls = np.full_like(safest, np.nan)
    lost = np.zeros(mesh.size, dtype=bool)
    controls[inside], finite = stage.finite_controls(mesh.points[inside], safest[inside])
    lost[inside] = ~finite
    margins = np.where(inside & beside(mesh, lost), np.minimum(margins, _JUST_INSIDE), margins)
    return np.where(lost, _JUST_OUTSIDE, margins), controls, lost
