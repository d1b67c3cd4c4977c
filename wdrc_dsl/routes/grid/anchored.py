"""Policy iteration for a model without a discount, by way of one with a discount close to 1.

Without a discount the Bellman operator T is no contraction, and the linear system of a policy is
singular wherever its chain never stops. So we solve

    w = a * T w + (1 - a) * anchor,

where the rate 1 - a is tiny. This is the model that ends in each stage with that probability, and
then pays the anchor. It has one solution, and policy iteration finds it from any start, whether the
chains are periodic or fall into several classes. With the transitions P of a policy and its
adversary, one step adds (I - a P)^-1 times the residual of the equation to w.

`total` keeps the anchor at zero and lowers the rate. `average` moves the anchor to each solution.

With recourse and an adversary, a step changes both players at once, and the steps can cycle. So if
some of them in a row do not lower the residual, the best values so far are taken up again, and get
as many sweeps of value iteration. That number doubles each time.

Source: Blackwell, "Discrete dynamic programming", 1962.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
import scipy

from wdrc_dsl.arrays import Bools, Floats, largest, spread
from wdrc_dsl.progress import Progress
from wdrc_dsl.routes.grid.iteration import has_exact_sweeps, require_bounded
from wdrc_dsl.routes.grid.linear import ChainSystem
from wdrc_dsl.routes.grid.operators import Operators
from wdrc_dsl.routes.grid.schemes import make_scheme, value_scale
from wdrc_dsl.routes.grid.table import TabulatedCost
from wdrc_dsl.routes.grid.transition import Transitions
from wdrc_dsl.routes.options import Options
from wdrc_dsl.routes.stage.step import Effort, Start, Sweep

#: The rate 1 - a at first.
FIRST_RATE = 1e-6
#: Policy iteration gets so many sweeps, beyond those that it takes to cross the grid twice.
_MOST_SWEEPS = 200
#: Where it can cycle it gets so many, and at first so many steps that do not lower the residual.
_MOST_GUARDED_SWEEPS, _FIRST_PATIENCE = 5000, 4
#: A step has lowered the residual if it is below this share of the least so far.
_LOWERED = 0.9
#: The evaluation of one policy tries at most so many worst cases.
_MOST_ADVERSARY_ITERATIONS = 50
#: An evaluation's own searches are accurate to this share of the residual that it must reach.
_STEP_SHARE = 0.1
#: The probabilities that a solver returns may miss a sum of 1 by this.
_SOLVER_SLACK = 1e-7
#: Value iteration takes this share of each change. Less than all of it damps a periodic chain.
_DAMPING = 0.7
#: It hands over when its change has not halved in so many sweeps, beyond those across the grid.
_PATIENCE = 50
#: Its searches are accurate to this share of the error that is allowed.
_SEARCH_SHARE = 0.01


@dataclass
class _Record:
    """The `values` with the `least` residual at a `rate`, and the steps `since` those."""

    rate: float
    least: float
    values: Floats
    since: int = 0


class AnchoredIteration:
    """The values w with their last `sweep`, and the two steps of policy iteration."""

    sweep: Sweep

    def __init__(
        self,
        operators: Operators,
        values: Floats,
        start: Start,
        options: Options,
        progress: Progress,
    ) -> None:
        grid = operators.grid
        self.operators, self.problem, self.mesh = operators, grid.problem.declared, grid.mesh
        self.exact, self.banded = has_exact_sweeps(grid), len(grid.mesh.axes) <= 1
        self.values, self.rate = values, FIRST_RATE
        self.anchor: Floats = np.zeros(len(values))
        #: The size of T w - w in each Bellman sweep.
        self.residuals: list[float] = []
        self._start, self._progress, self._extended = start, progress, False
        self._may_cycle = bool(self.problem.r) and not self.problem.is_nominal
        self._record: _Record | None = None
        self._patience = _FIRST_PATIENCE
        self._limit: float = options.max_iterations or math.inf
        if options.method != "policy_iteration":
            self._iterate_values(options)
        elif grid.mesh.extrapolate:  # A poor policy may have no meaningful value then.
            self._iterate_values(Options("value_iteration", tol=math.sqrt(options.tol)))
        if options.max_iterations is None:
            sweeps = _MOST_GUARDED_SWEEPS if self._may_cycle else _MOST_SWEEPS
            self._limit = len(self.residuals) + 2 * sum(self.mesh.shape) + sweeps

    @property
    def exhausted(self) -> bool:
        """Whether the iteration is out of sweeps or of time."""
        return len(self.residuals) >= self._limit or self._progress.expired

    @property
    def feasible(self) -> Bools:
        """Whether each node has a control that keeps the constraints."""
        return np.isfinite(self.sweep.values) & np.isfinite(self.values)

    @property
    def change(self) -> Floats:
        """T w - w, with zero at the infeasible nodes."""
        zeros = np.zeros(self.mesh.size)
        return np.subtract(self.sweep.values, self.values, where=self.feasible, out=zeros)

    @property
    def residual(self) -> Floats:
        """The residual of the anchored equation. For an average, a constant does not count."""
        feasible = self.feasible
        distance = np.where(feasible, self.values - self.anchor, 0.0)
        residual = (1 - self.rate) * self.change - self.rate * distance
        if self.problem.average and feasible.any():
            residual[feasible] -= residual[feasible].mean()
        return residual

    def transitions(self, sweep: Sweep) -> scipy.sparse.csr_array:
        """Return the matrix P of a sweep."""
        grid = self.operators.grid
        matrix = Transitions(grid, points=self.operators.points).sparse_matrix(sweep)
        if grid.backend == "native":
            return matrix
        # A solver's weights sum to 1 only within its tolerance, which must not pass for a stop.
        sums = matrix.sum(axis=1)
        return (matrix / np.where(abs(sums - 1) < _SOLVER_SLACK, sums, 1.0)[:, None]).tocsr()

    def improve_policy(self, accuracy: float) -> bool:
        """Apply the Bellman operator. Return whether the infeasible nodes have settled."""
        while True:
            cost_to_go = TabulatedCost(self.mesh, self.values)
            self.sweep = self.operators.apply(cost_to_go, 0, self._start, Effort(accuracy))
            self._start = self.sweep
            size = spread if self.problem.average else largest
            self.residuals.append(size(self.change[self.feasible]))
            if (np.isinf(self.sweep.values) == np.isinf(self.values)).all():
                return True
            if self.exhausted:
                return False
            # Until the set of infinite values stops growing, a policy may lead into it.
            self.values = np.where(self.feasible, self.values, self.sweep.values)

    def evaluate_policy(self, tolerance: float, share: float = 0.0) -> None:
        """Solve the equation for the sweep's controls, against their own worst adversary.

        The residual at each node may be `tolerance` plus a `share` of its value.
        """
        if self._may_cycle and self._has_stalled():
            self._fall_back(_STEP_SHARE * tolerance)
            return
        for _ in range(_FIRST_PATIENCE if self._may_cycle else _MOST_ADVERSARY_ITERATIONS):
            system = ChainSystem((1 - self.rate) * self.transitions(self.sweep), self.banded)
            self._move(system.solve(self.residual, _STEP_SHARE * tolerance))
            if self.problem.is_nominal:
                return
            effort = Effort(_STEP_SHARE * tolerance)
            self._start = self.sweep = self.operators.keep_controls(self.values, self.sweep, effort)
            if self.is_solved(tolerance, share):
                return

    def is_solved(self, tolerance: float, share: float = 0.0) -> bool:
        """Return whether each residual is within `tolerance` plus a `share` of its value."""
        sizes = np.where(self.feasible, abs(self.values), 0.0)
        return bool((abs(self.residual) <= tolerance + share * sizes).all())

    def extend_once(self, accuracy: float) -> bool:
        """Continue the values beyond a feasible set, once. Return whether that changed T."""
        if self._extended or self.exhausted:
            return False
        self._extended, self._record = True, None
        return self.operators.extend_linearly(self.values, Effort(accuracy))

    def _has_stalled(self) -> bool:
        """Note the residual of the last Bellman sweep. Return whether it has stopped falling."""
        record, size = self._record, largest(self.residual)
        if self.problem.average:  # The range of T w - w counts, wherever the anchor is.
            size = self.residuals[-1]
        elif record is not None and record.rate != self.rate:
            record = None
        if record is None or size < _LOWERED * record.least:
            self._record = _Record(self.rate, size, self.values)
            return False
        record.since += 1
        return record.since > self._patience

    def _fall_back(self, accuracy: float) -> None:
        """Run damped value iteration on the anchored equation, from the best values so far."""
        assert self._record is not None
        self.values, self._record = self._record.values, None
        if self.problem.average:
            self.anchor = np.where(np.isfinite(self.values), self.values, 0.0)
        for _ in range(self._patience):
            if len(self.residuals) + 1 >= self._limit or self._progress.expired:
                break
            self.improve_policy(accuracy)
            self._move(_DAMPING * self.residual)
        self._patience *= 2

    def _move(self, step: Floats) -> None:
        self.values = self.values + step
        if self.problem.average and np.isfinite(self.values).any():
            self.values -= self.values.min()
        require_bounded(self.values)

    def _iterate_values(self, options: Options) -> None:
        """Run damped value iteration, or modified policy iteration, for as long as it gains."""
        scheme = make_scheme(self.operators, options)
        patience, target = _PATIENCE + sum(self.mesh.shape), 0.0
        while len(self.residuals) + 1 < self._limit and not self._progress.expired:
            accuracy = _SEARCH_SHARE * target
            self.improve_policy(accuracy)
            residual = self.residuals[-1]
            target = options.tol * min(1.0, value_scale(self.sweep.values))
            self._progress.converging(residual, target)
            if residual <= target:
                return
            if len(self.residuals) > patience and residual > self.residuals[-patience] / 2:
                return
            following = scheme.next_iterate(self.values, self.sweep, residual, target, accuracy)
            zeros = np.zeros(self.mesh.size)
            change = np.subtract(following.values, self.values, where=self.feasible, out=zeros)
            self._move(_DAMPING * change)
