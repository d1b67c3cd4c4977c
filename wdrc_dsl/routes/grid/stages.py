"""The Bellman step of a stage under state constraints, and the search for its safest controls."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

import numpy as np
import sympy

from wdrc_dsl.arrays import Floats, product
from wdrc_dsl.compiler.functions import stage_function
from wdrc_dsl.errors import SolveError
from wdrc_dsl.language.noise import Noise
from wdrc_dsl.language.problem import Constraint, Problem
from wdrc_dsl.routes.grid.backends import make_step
from wdrc_dsl.routes.grid.conditions import Scales
from wdrc_dsl.routes.grid.constraints import (
    StateConstraints,
    on_support,
    unit_free,
    with_constraints,
)
from wdrc_dsl.routes.grid.discretisation import Discretisation
from wdrc_dsl.routes.grid.relaxation import free_recourse, free_solved_controls
from wdrc_dsl.routes.grid.table import (
    LARGEST_MARGIN,
    MARGIN_TOLERANCE,
    GuardedCost,
    RestrictedCost,
)
from wdrc_dsl.routes.stage.cost_to_go import CostToGo, ExpressionCost
from wdrc_dsl.routes.stage.step import BellmanStep, Effort, Sweep

#: The safest controls are found to this margin, which is well within the tolerances.
_MARGIN_ACCURACY = MARGIN_TOLERANCE / 50
#: The search for them may break a constraint by up to this share of its scale.
_RELAXATION = 1.0
#: The support is covered by about so many disturbances at most, or else by its corners.
_MOST_DISTURBANCES = 256
#: There are at most so many values of each continuous disturbance.
_MOST_VALUES = 65
#: With recourse there are so many, since each needs a search.
_VALUES_WITH_RECOURSE = 9
#: An open side of the support is taken to lie so many times as far as the samples reach.
_FAR = 1e6
#: The reach of a disturbance is measured at about so many nodes.
_PROBED_NODES = 64
#: On a mesh of more nodes than the first, a constraint is first tried at one node in so many.
_LARGE_MESH, _SAMPLING_STRIDE = 2000, 17


class Stage:
    """A stage whose constraints `StateConstraints` has restated as those of `problem`."""

    def __init__(self, grid: Discretisation, problem: Problem, neighbours: bool) -> None:
        self.mesh, self.problem, self._neighbours = grid.mesh, problem, neighbours
        self.grid = grid if problem is grid.problem else replace(grid, problem=problem)
        if self.grid is not grid:
            for own, original in zip(self.grid.program.by_set, grid.program.by_set, strict=True):
                own.inner.original = original.inner
        self.step = make_step(self.grid, neighbours)

    def guarded(self, costs: Floats, margins: Floats) -> GuardedCost:
        """Return costs that only next states within the margins' feasible set may reach."""
        if self.grid.backend != "native":
            raise SolveError(
                "the Pyomo back end cannot keep the state in a feasible set. Use backend='native'."
            )
        return GuardedCost(self.mesh, costs, margins, self._disturbances)

    def safest(
        self, points: Floats, margins: Floats | None, time: int, start: Floats | None, rough: bool
    ) -> Sweep:
        """Return the least margin at each point, and its controls. They may break constraints."""
        effort = Effort(_MARGIN_ACCURACY, rough)
        return self._relaxed.bellman_operator(
            points, self._to_minimise(margins), time, start, effort
        )

    def safest_feasible(self, points: Floats, margins: Floats | None, time: int) -> Floats:
        """Return the controls that keep the constraints with the least next margin, or NaN."""
        cost, effort = self._to_minimise(margins), Effort(_MARGIN_ACCURACY)
        return self._firm.bellman_operator(points, cost, time, None, effort).controls

    def safest_recourse(
        self,
        points: Floats,
        controls: Floats,
        disturbances: Floats,
        margins: Floats | None,
        time: int,
    ) -> Floats:
        """Return the recourse with the least next margin, or NaN.

        It keeps the constraints, or else breaks them by no more than a feasible state may.
        """
        cost, effort = self._to_minimise(margins), Effort(_MARGIN_ACCURACY)
        recourse = self._firm.best_recourse(points, controls, disturbances, cost, time, effort)
        rows = np.flatnonzero(np.isnan(recourse).any(axis=1))
        if len(rows) > 0:
            observed = points[rows], controls[rows], disturbances[rows]
            nearest = self._relaxed.best_recourse(*observed, cost, time, effort)
            relaxed = self._relaxed.program.problem
            violations = stage_function(relaxed, [relaxed.stage_term], time)(*observed, nearest)
            recourse[rows] = np.where(violations <= MARGIN_TOLERANCE, nearest, np.nan)
        return recourse

    def margins_of(
        self, points: Floats, controls: Floats, margins: Floats | None, time: int
    ) -> Floats:
        """Return the margin that the given controls leave at each point."""
        cost, effort = self._to_minimise(margins), Effort(_MARGIN_ACCURACY)
        return self._relaxed.policy_operator(points, cost, time, controls, effort).values

    def _to_minimise(self, margins: Floats | None) -> GuardedCost:
        if margins is None:
            margins = np.full(self.mesh.size, -LARGEST_MARGIN)
        return GuardedCost(self.mesh, margins, margins, self._disturbances, minimise=True)

    @cached_property
    def _firm(self) -> BellmanStep:
        return self._margin_step(replace(self.problem, stage_term=sympy.Float(-LARGEST_MARGIN)))

    @cached_property
    def _relaxed(self) -> BellmanStep:
        """The step whose cost is the largest residual of the constraints that depend on states."""
        problem = self.problem
        controls, freed_bounds = free_solved_controls(problem)
        bounds_vary = any(end.has(*problem.x) for pair in problem.bounds for end in pair)
        soft, hard = freed_bounds, []
        for constraint in problem.constraints:
            varies = bounds_vary or freed_bounds or constraint.residual.has(*problem.x)
            if varies and not constraint.equality:
                soft = [*soft, *on_support(self.grid, constraint)]
            else:
                hard.append(constraint)
        recourse, late_limits = free_recourse(problem)
        hard += [constraint for constraint in late_limits if constraint.equality]
        soft += [constraint for constraint in late_limits if not constraint.equality]
        scales = Scales(problem, self.mesh.box, problem.distinct_times)
        problem = replace(problem, controls=controls, recourse=recourse)
        step = self._relaxing(problem, hard, soft, scales)

        # A constraint that every node can keep needs no margin. If it had one, a state that must
        # end on it, as a car must end at speed 0, would have a margin of 0 everywhere.
        nodes = self.mesh.points
        stuck, sample = self._without_controls(step, nodes), nodes[::_SAMPLING_STRIDE]
        for source in dict.fromkeys(constraint.source for constraint in soft):
            more = hard + [constraint for constraint in soft if constraint.source == source]
            fewer = [constraint for constraint in soft if constraint.source != source]
            trial = self._relaxing(problem, more, fewer, scales)
            if len(nodes) > _LARGE_MESH and self._without_controls(trial, sample) > stuck:
                continue
            if self._without_controls(trial, nodes) == stuck:
                hard, soft, step = more, fewer, trial
        return step

    def _relaxing(
        self, problem: Problem, hard: list[Constraint], soft: list[Constraint], scales: Scales
    ) -> BellmanStep:
        """Return the step that keeps the `hard` constraints and measures the `soft` ones."""
        residuals = unit_free(soft, scales)
        # Open controls get their ranges from the constraints, so these cannot be dropped.
        loose = [Constraint(r - _RELAXATION, False, False, r) for r in residuals]
        violation = sympy.Max(-LARGEST_MARGIN, *residuals, evaluate=False)
        return self._margin_step(
            with_constraints(replace(problem, stage_term=violation), hard + loose)
        )

    def _without_controls(self, step: BellmanStep, nodes: Floats) -> int:
        """Return how often a node has no control in a step, at a few of the times."""
        cost, effort = self._to_minimise(None), Effort(np.inf, rough=True)
        times = Scales(self.problem, self.mesh.box, self.problem.distinct_times).some_times
        sweeps = (step.bellman_operator(nodes, cost, t, None, effort) for t in times)
        return sum(int(sweep.infeasible.sum()) for sweep in sweeps)

    def _margin_step(self, problem: Problem) -> BellmanStep:
        """Return a native step without an adversary, since the margins list the disturbances."""
        samples = [noise.samples[:1] for noise in problem.noises]
        certain = tuple(Noise(sample, sample, np.ones(1)) for sample in samples)
        plain = replace(problem, sign=1, noises=certain)
        step = make_step(replace(self.grid, problem=plain, backend="native"), self._neighbours)
        step.tick = lambda share: self.step.tick(share)
        return step

    @cached_property
    def _disturbances(self) -> tuple[Floats, ...]:
        """The disturbances that guard the next state, for each ambiguity set."""
        return tuple(self._guarding(program.problem) for program in self.grid.program.by_set)

    def _guarding(self, problem: Problem) -> Floats:
        """Return the disturbances of one set for which the next state must be feasible, as rows.

        They cover the support or the samples, with next states about a cell apart.
        """
        samples = problem.noise.samples
        parts = problem.stage_parts if problem.r else problem.dynamics
        used = [j for j, w in enumerate(problem.w) if any(part.has(w) for part in parts)]
        if not used:
            return samples[:1].copy()
        if problem.noise.transports:
            rows = product([self._cover(problem, column, len(used)) for column in used])
        else:
            rows = np.unique(samples[:, used], axis=0)
            if len(used) == 1 and len(rows) > _MOST_VALUES and not self.mesh.integer.any():
                targets = np.linspace(rows[0, 0], rows[-1, 0], _MOST_VALUES)
                rows = rows[np.unique(np.searchsorted(rows[:, 0], targets))]
        disturbances = np.tile(samples[0], (len(rows), 1))
        disturbances[:, used] = rows
        return disturbances

    def _cover(self, problem: Problem, column: int, dimension: int) -> Floats:
        """Return values of one disturbance from end to end of its support."""
        low, high = self.grid.program.support[:, column]
        if not np.isfinite([low, high]).all():
            values = problem.noise.samples[:, column]
            reach = _FAR * max(np.ptp(values), np.abs(values).max(), problem.noise.size)
            ends = np.clip([low, high], values.min() - reach, values.max() + reach)
            cover = np.concatenate([ends, np.quantile(values, [0, 0.5, 1])])
            return np.rint(cover) if self.problem.w[column].is_integer else cover
        most = max(2, min(_MOST_VALUES, int(_MOST_DISTURBANCES ** (1 / dimension))))
        if self.problem.w[column].is_integer:
            if (high - low + 1) ** dimension <= _MOST_DISTURBANCES**2:
                return np.arange(low, high + 1)
            return np.unique(np.rint(np.linspace(low, high, most)))
        return np.linspace(low, high, min(most, self._values_needed(problem, column, low, high)))

    def _values_needed(self, problem: Problem, column: int, low: float, high: float) -> int:
        """Return how many values of a disturbance leave no cell between their next states."""
        mesh = self.mesh
        if problem.r:
            return _VALUES_WITH_RECOURSE
        if problem.varies_in_time:
            return _MOST_VALUES
        points, controls = Scales(problem, mesh.box, [0]).scatter(0)
        disturbances = np.tile(problem.noise.samples[0], (_MOST_VALUES, 1, 1, 1))
        disturbances[:, 0, 0, column] = np.linspace(low, high, _MOST_VALUES)
        dynamics = stage_function(problem, problem.dynamics)
        states = dynamics(points[:_PROBED_NODES], controls, disturbances)
        cells = [np.diff(nodes).min() if len(nodes) > 1 else 1.0 for nodes in mesh.axes]
        with np.errstate(invalid="ignore"):
            steps = np.diff(states, axis=0) / cells
            bends = np.abs(np.diff(steps, axis=0)).max()
        open_controls = any(end.is_infinite for pair in problem.bounds for end in pair)
        scales_with_controls = any(
            term.has(problem.w[column]) and term.has(*problem.u)
            for rule in problem.dynamics
            for term in sympy.Add.make_args(rule)
        )
        if not bends < MARGIN_TOLERANCE or (open_controls and scales_with_controls):
            return _MOST_VALUES  # The worst value may lie anywhere inside the support.
        return 2 + int(np.abs(steps).sum(axis=0).max())


class Stages:
    """Finds the `Stage` that comes before a cost to go. Most stages of a problem share one."""

    def __init__(self, grid: Discretisation, neighbours: bool) -> None:
        self.grid, self.constraints, self._neighbours = grid, StateConstraints(grid), neighbours
        self.tick: Callable[[float], None] = lambda share: None
        self._before_tables: dict[bool, Stage] = {}
        self._before_expressions: dict[CostToGo, tuple[Stage, CostToGo]] = {}
        self._by_problem: dict[Problem, Stage] = {}

    @property
    def used(self) -> list[Stage]:
        """The stages so far."""
        return list(self._by_problem.values())

    def before(self, cost_to_go: CostToGo, time: int) -> tuple[Stage, CostToGo]:
        """Return the stage at a time, and the cost to go in the form that its step takes."""
        if isinstance(cost_to_go, ExpressionCost):
            if cost_to_go not in self._before_expressions:
                problem, finite = self.constraints.before_expression(cost_to_go)
                self._before_expressions[cost_to_go] = self._stage(problem), finite
            return self._before_expressions[cost_to_go]
        is_last = time + 1 == self.grid.problem.horizon
        if is_last not in self._before_tables:
            self._before_tables[is_last] = self._stage(self.constraints.before_table(is_last))
        stage = self._before_tables[is_last]
        if not isinstance(cost_to_go, RestrictedCost):
            return stage, cost_to_go
        if cost_to_go.margins is None or stage.problem.discount == 0:
            return stage, cost_to_go.unrestricted
        return stage, stage.guarded(cost_to_go.extension, cost_to_go.margins)

    def _stage(self, problem: Problem) -> Stage:
        if problem not in self._by_problem:
            self._by_problem[problem] = stage = Stage(self.grid, problem, self._neighbours)
            stage.step.tick = lambda share: self.tick(share)
        return self._by_problem[problem]
