"""Detect an infinite value that extrapolation hides.

With extrapolation, v = Tv can have a finite solution although the sum of the discounted stage terms
diverges, just as 1 / (1 - q) is finite for q > 1. The solution is the value only if

    discount**t * E|stage term at time t|

tends to zero. So we follow the policy and its adversary beyond the grid, by the true dynamics.

A mean can grow through paths that are rare. Each path therefore favours the disturbances that lead
to large values, and carries the ratio of the true probability to the one used (importance
sampling). A path ends once it is back in the domain, or its terms have died away.
"""

from __future__ import annotations

import numpy as np

from wdrc_dsl.arrays import Floats, spread
from wdrc_dsl.compiler.functions import stage_function
from wdrc_dsl.errors import SolveError, WdrcError
from wdrc_dsl.routes.answer import Strategy
from wdrc_dsl.routes.grid.backends import make_step
from wdrc_dsl.routes.grid.discretisation import Discretisation
from wdrc_dsl.routes.grid.table import StageTable
from wdrc_dsl.routes.policies import Policy
from wdrc_dsl.routes.stage.step import Effort, Sweep

#: So many paths are followed, from nodes on the boundary.
_PATHS = 32
#: A path lasts so many times 1 / (1 - discount) stages, within the limits below.
_LIFETIMES = 12
_FEWEST_STAGES, _MOST_STAGES = 60, 20_000
#: Without a discount it lasts so many.
_UNDISCOUNTED_STAGES = 1000
#: An average is infinite only if the terms grow: by this factor over a quarter of a path.
_AVERAGE_GROWTH = 1.25
#: Terms have died away once they are below this share of the path's largest one.
_NEGLIGIBLE_SHARE = 1e-2
#: A path ends early when it is so many widths of the domain away, long before numbers overflow.
_FARTHEST = 1e12
#: A path's controls are optimal to this share of the values' range.
_ACCURACY = 1e-6


def require_finite_value(grid: Discretisation, table: StageTable, policy: Policy | None) -> None:
    """Raise an error if the discounted stage terms grow on a path that stays beyond the grid."""
    paths = _Paths(grid, table, policy)
    try:
        with np.errstate(all="ignore"):
            start = paths.find_divergence()
    except WdrcError:  # The model is not defined out there, and the warning of leaving remains.
        return
    if start is None:
        return
    problem = grid.problem
    if problem.average:
        growth, remedy = "grows without bound", "Use a discount"
    elif problem.discount == 1:
        growth, remedy = "does not die away", "Use average=True or a discount below 1"
    else:
        growth = f"grows faster than the discount {problem.discount:g} shrinks it"
        remedy = "Lower the discount"
    raise SolveError(
        f"the value is infinite: from {problem.where(start, 0)} the state runs away from the "
        f"domain, and the stage term {growth}. The finite values that outside='extrapolate' "
        f"finds are not the model's. {remedy}, bound the state in the dynamics, or shrink the "
        "domain to states that the controls can hold."
    )


class _Paths:
    """Paths of the state under the policy that is greedy for an extrapolated table."""

    def __init__(self, grid: Discretisation, table: StageTable, policy: Policy | None) -> None:
        self._mesh, self._table, self._policy = grid.mesh, table, policy
        self._problem = problem = grid.problem
        self._step = make_step(grid)
        self._outcomes = stage_function(problem, [*problem.dynamics, problem.stage_term], 0)
        self._random = np.random.default_rng(0)

    def find_divergence(self) -> Floats | None:
        """Return the first state of a path whose discounted terms do not shrink, if any."""
        mesh, discount, states = self._mesh, self._problem.discount, len(self._mesh.axes)
        stages = _UNDISCOUNTED_STAGES
        if discount < 1:
            stages = int(np.clip(_LIFETIMES / (1 - discount), _FEWEST_STAGES, _MOST_STAGES))
        factor = _AVERAGE_GROWTH if self._problem.average else 1 - _ACCURACY
        starts = self._boundary_nodes()
        points, weights, peaks = starts.copy(), np.ones(len(starts)), np.zeros(len(starts))
        terms = np.zeros((stages, len(starts)))
        active = np.arange(len(starts))
        for stage in range(stages):
            points[active], sizes, ratios = self._advance(points[active])
            terms[stage, active] = weights[active] * sizes
            weights[active] *= discount * ratios
            peaks = np.maximum(peaks, terms[stage])
            offsets = abs(points[:, :states] - mesh.box[0])
            far = (offsets > _FARTHEST * np.ptp(mesh.box, axis=0)).any(axis=1)
            ends = far[active] | (stage == stages - 1)
            for path in active[ends]:
                if _keeps_growing(terms[: stage + 1, path], factor):
                    return starts[path]
            alive = mesh.outside(points[:, :states]) & (terms[stage] >= _NEGLIGIBLE_SHARE * peaks)
            active = active[alive[active] & ~ends]
            if len(active) == 0:
                break
        return None

    def _boundary_nodes(self) -> Floats:
        """Return some nodes on the boundary, with the corners first, and repeated if few."""
        mesh = self._mesh
        states = mesh.points[:, : len(mesh.axes)]
        sides = ((states == mesh.box[0]) | (states == mesh.box[1])).sum(axis=1)
        sides[np.isinf(self._table.cost.at(mesh.points))] = 0
        boundary = self._random.permutation(np.flatnonzero(sides))
        if len(boundary) == 0:
            return mesh.points[:0]
        corners = boundary[sides[boundary] == sides.max()][: _PATHS // 2]
        return mesh.points[np.resize(np.concatenate([corners, boundary]), _PATHS)]

    def _advance(self, points: Floats) -> tuple[Floats, Floats, Floats]:
        """Return next points, the expected size of the stage term, and ratios of probability."""
        mesh, states, rows = self._mesh, len(self._mesh.axes), np.arange(len(points))
        sweep = self._sweep(points)
        controls, atoms, chances = (
            sweep.controls[:, None],
            sweep.worst.realised,
            sweep.worst.weights,
        )
        outcomes = self._outcomes(points[:, None], controls, atoms)
        following = np.repeat(points[:, None], atoms.shape[1], axis=1)
        following[..., :states] = outcomes[..., :states]
        sizes = (chances * abs(outcomes[..., -1])).sum(axis=1)
        feasible = np.isfinite(sweep.values) & np.isfinite(following).all(axis=(1, 2))
        following[~feasible] = mesh.points[0]  # This ends the path.
        later_values = self._table.cost.at(following.reshape(-1, points.shape[1]))
        later_terms = self._outcomes(following, controls, atoms)[..., -1]
        stakes = abs(later_values.reshape(chances.shape)) + abs(later_terms)
        stakes = np.where(np.isfinite(stakes) & (stakes > 0), stakes, 1.0)
        chosen = self._draw(chances * stakes)
        ratios = (chances * stakes).sum(axis=1) / stakes[rows, chosen]
        following = following[rows, chosen]
        if mesh.chains:  # The first nodes of the mesh run through the regimes.
            regimes = self._draw(mesh.transition[mesh.regime(points)])
            following[:, states:] = mesh.points[regimes, states:]
        return following, np.where(feasible, sizes, 0.0), ratios

    def _sweep(self, points: Floats) -> Sweep:
        cost, mesh = self._table.cost, self._mesh
        effort = Effort(_ACCURACY * spread(cost.costs))
        if self._policy is None:
            return self._step.bellman_operator(points, cost, 0, None, effort)
        inside = points.copy()
        if isinstance(self._policy, Strategy):  # A solution's policy is known in its own box.
            inside[:, : len(mesh.axes)] = np.clip(points[:, : len(mesh.axes)], *self._policy.box)
        return self._step.policy_operator(points, cost, 0, self._policy.controls(inside, 0), effort)

    def _draw(self, odds: Floats) -> np.ndarray:
        """Return one column for each row, with chances in proportion to its entries."""
        totals = odds.cumsum(axis=1)
        return (totals > self._random.random((len(odds), 1)) * totals[:, -1:]).argmax(axis=1)


def _keeps_growing(terms: Floats, factor: float) -> bool:
    """Return whether the last quarter of some terms sums to `factor` times the quarter before."""
    quarter = max(1, len(terms) // 4)
    last, before = terms[-quarter:].sum(), terms[-2 * quarter : -quarter].sum()
    return bool(last > 0 and last >= factor * before)
