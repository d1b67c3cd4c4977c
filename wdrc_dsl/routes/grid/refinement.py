"""Refine a discretisation until its estimated error is small enough.

Each round solves on a mesh and on that mesh thinned once and twice, coarsest first. The three give
the error of the states (see `convergence`), and each is a warm start for the next. The other parts
are tried on a thinned mesh, which is cheaper: in the first round, and whenever the states seem
fine enough. Then every part that uses too much of the accuracy is refined, the states unevenly (see
`spacing`). The domain is the user's, so its error is reported and not removed.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from wdrc_dsl.errors import WdrcError
from wdrc_dsl.language.states import confine
from wdrc_dsl.progress import OutOfTime
from wdrc_dsl.routes.check import Check, shortfall, unknown_error
from wdrc_dsl.routes.grid import variants
from wdrc_dsl.routes.grid.check import EDGE_REMARK, FEWEST_NODES, assemble
from wdrc_dsl.routes.grid.convergence import Comparison, Target
from wdrc_dsl.routes.grid.discretisation import Discretisation
from wdrc_dsl.routes.grid.parts import Part, other_parts, states_part
from wdrc_dsl.routes.grid.spacing import better_axes
from wdrc_dsl.routes.grid.time_limit import coarser_grids, cut_short, solve_in_turn, time_is_up
from wdrc_dsl.routes.grid.trials import Trial, Trials, compare

#: Without a time limit, refinement ends so many seconds after the first round, or after the
#: shorter time if the accuracy is out of reach even then.
_DEFAULT_SECONDS, _HOPELESS_SECONDS = 60.0, 20.0
#: The other parts are tried on the coarsest mesh of a round if the middle one has more nodes.
_MOST_NODES_FOR_OTHERS = 2000
#: The shares of the accuracy that the iteration, and each search among points, may use.
_ITERATION_SHARE, _SEARCH_SHARE = 0.002, 0.2
#: A new mesh aims at this share of the error that it is allowed.
_AIM = 0.6
#: The least and the most by which a round multiplies the nodes.
_LEAST_GROWTH, _MOST_GROWTH = 1.5, 4.0
#: A round is planned to end in time even if it is slower by this factor, with its other parts.
_TIME_MARGIN = 1.25
#: The most nodes, and the most nodes in all the stages together.
_MOST_NODES, _MOST_ENTRIES = 1_000_000, 20_000_000
#: Refinement has stalled if so many rounds in a row fail to shrink the error by this factor.
_PATIENCE, _PROGRESS = 4, 0.8
_SEARCHES = {"controls": variants.finer_controls, "disturbances": variants.finer_disturbances}


@dataclass(frozen=True, eq=False)
class _Round:
    """The solve on one mesh, and what is known of its error."""

    trial: Trial
    thinned: Trial  # the solve from which the other parts are tried
    comparison: Comparison
    states: Part | None
    others: dict[str, Part] | None = None  # perhaps from an earlier round

    @property
    def parts(self) -> dict[str, Part]:
        states = {} if self.states is None else {"states": self.states}
        return {**states, **(self.others or {})}

    @property
    def states_error(self) -> float:
        return 0.0 if self.states is None else self.states.error

    @property
    def check(self) -> Check:
        if self.others is None:
            return unknown_error("Not every part of the error could be tried.")
        return assemble(self.trial, self.parts, self.trial.iteration_error)

    @property
    def rank(self) -> float:
        """The error by which rounds are compared, since it may never be known in full."""
        return self.states_error + self.others_error

    @property
    def others_error(self) -> float:
        """The sum of the other parts' errors, as far as they are known."""
        errors = [part.error for part in (self.others or {}).values()]
        return sum(error for error in errors if math.isfinite(error))


class Refinement:
    """The search for a discretisation that meets `accuracy`."""

    def __init__(self, trials: Trials, accuracy: float, end: float) -> None:
        at = trials.task.options.at
        self._trials = replace(trials, tolerance=_ITERATION_SHARE * accuracy)
        self._accuracy, self._end, self._progress = accuracy, end, trials.progress
        self._target = Target(0, None if at is None else at[None].copy())
        self._rounds: list[_Round] = []
        self._seconds = 0.0  # of the last round's solves

    def run(self, grid: Discretisation) -> Trial:
        """Return the best solve, with its estimated error and whatever prevents the accuracy."""
        if self._target.points is not None:
            confine(grid.problem, self._target.points[:, : len(grid.mesh.axes)], grid.mesh.box)
        while any(_short_axes(grid)):
            pairs = zip(grid.mesh.axes, _short_axes(grid), strict=True)
            axes = [variants.subdivided(nodes, 2) if short else nodes for nodes, short in pairs]
            grid = variants.with_axes(grid, axes)
        began, grids = self._progress.elapsed, coarser_grids(grid, fewest=2)
        if math.isinf(self._end):  # The coarsest are needed only as answers to fall back on.
            grids = grids[-3:]
        solved = solve_in_turn(self._trials, grids, self._end)
        last = [trial for trial in solved if trial is not None][-1]
        self._seconds = self._progress.elapsed - began
        if last.grid is not grid:
            reasons = [self._out_of_time(), cut_short(last, grid)]
            return self._reported(last, math.inf, reasons, [])
        try:
            self._rounds.append(self._judge(solved[-3:]))
            obstacle = self._refine()
        except OutOfTime:
            obstacle = self._out_of_time()
        except WdrcError as error:
            obstacle = f"A finer grid could not be solved: {error}"
        return self._conclude(obstacle)

    def _refine(self) -> str | None:
        """Add rounds until no more will help. Return what stopped them, if it was a limit."""
        self._try_other_parts()
        if math.isinf(self._end):
            self._end = self._progress.deadline = self._progress.elapsed + _DEFAULT_SECONDS
        while True:
            current = self._rounds[-1]
            if not current.trial.report.converged:
                is_late = self._progress.elapsed > self._end
                return self._out_of_time() if is_late else "The iteration did not converge."
            if current.rank + current.trial.iteration_error <= self._accuracy:
                return None
            if current.trial.iteration_error > self._accuracy:
                return "Rounding and the solver's tolerances alone exceed it."
            if len(self._rounds) > 1 and all(map(self._is_infinite_at_target, self._rounds[-2:])):
                return None
            grid = current.trial.grid
            searches = self._coarse_searches(current)
            refine_states = current.states_error > self._allowance(current)
            if not (searches or refine_states):
                return None
            if self._stalled():
                return "Further refinement no longer shrinks the error."
            if refine_states:
                growth = self._growth(current)
                if isinstance(growth, str):
                    return growth
                axes = better_axes(grid, current.trial.answer.tables, current.comparison, growth)
                grid = variants.with_axes(grid, axes)
            for name in searches:
                grid = _SEARCHES[name](grid)
            self._add_round(grid, current)
            latest = self._rounds[-1]
            if searches or latest.states_error <= self._allowance(latest):
                self._try_other_parts()

    def _add_round(self, grid: Discretisation, previous: _Round) -> None:
        began, start = self._progress.elapsed, previous.trial
        solved: list[Trial | None] = []
        for coarser in coarser_grids(grid, fewest=2)[-3:-1]:
            try:
                solved.append(self._trials.solve(coarser, start))
            except WdrcError:
                solved.append(None)
        solved.append(self._trials.solve(grid, start))
        self._rounds.append(replace(self._judge(solved), others=previous.others))
        self._seconds = self._progress.elapsed - began

    def _judge(self, solved: list[Trial | None]) -> _Round:
        """Return the round of the last of some solves, with the error of its states."""
        trials = [trial for trial in solved if trial is not None]
        finest = trials[-1]
        mesh = finest.grid.mesh
        if len(trials) == 1:
            trials = [finest, finest]
        comparison = compare(trials, mesh, self._target)
        states = None
        if not mesh.integer.all():
            states = states_part("coarser cells", finest, comparison, len(trials) - 1)
            if any(trial is None for trial in solved):
                states = states._replace(error=math.inf, unknown="A coarser grid has no solution.")
        thinned = trials[0] if trials[-2].grid.mesh.size > _MOST_NODES_FOR_OTHERS else trials[-2]
        return _Round(finest, thinned, comparison, states)

    def _try_other_parts(self) -> None:
        current = self._rounds[-1]
        others = other_parts(self._trials, current.thinned, self._target)
        self._rounds[-1] = replace(current, others=others)

    def _coarse_searches(self, current: _Round) -> list[str]:
        """Return the searches among points that use too much of the accuracy."""
        errors = {name: part.error for name, part in current.parts.items() if name in _SEARCHES}
        most = _SEARCH_SHARE * self._accuracy
        return [name for name, error in errors.items() if most < error < math.inf]

    def _allowance(self, current: _Round) -> float:
        """Return the error that the states may have."""
        left = self._accuracy - current.trial.iteration_error - current.others_error
        # If the rest leaves too little, the states still do their part.
        return left if left > self._accuracy / 10 else self._accuracy / 2

    def _is_infinite_at_target(self, own: _Round) -> bool:
        points = self._target.points
        return points is not None and bool(np.isinf(own.trial.answer.values(points, 0)).all())

    def _stalled(self) -> bool:
        ranks = [own.rank for own in self._rounds]
        if len(ranks) <= _PATIENCE:
            return False
        return not min(ranks[-_PATIENCE:]) < _PROGRESS * min(ranks[:-_PATIENCE])

    def _growth(self, current: _Round) -> float | str:
        """Return the factor by which to multiply the nodes, or why there can be no more."""
        mesh, stages = current.trial.grid.mesh, len(current.trial.answer.tables)
        # The error falls as the square of the spacing.
        excess = np.float64(current.states_error / (_AIM * self._allowance(current)))
        with np.errstate(over="ignore"):
            needed = excess ** ((~mesh.integer).sum() / 2)
        growth = float(np.clip(needed, _LEAST_GROWTH, _MOST_GROWTH))
        room = min(_MOST_NODES, _MOST_ENTRIES / stages) / mesh.size
        if room < _LEAST_GROWTH:
            return f"The grid has {mesh.size:,} nodes, and a finer one would take too much memory."
        left = self._end - self._progress.elapsed
        # The first mesh is no guide, since placing the nodes well can gain much more.
        is_hopeless = len(self._rounds) > 1 and needed * self._seconds > left
        if is_hopeless and self._trials.task.options.time_limit is None:
            left -= _DEFAULT_SECONDS - _HOPELESS_SECONDS
        affordable = left / (_TIME_MARGIN * self._seconds)
        if affordable < _LEAST_GROWTH:
            return self._out_of_time()
        return min(growth, room, affordable)

    def _out_of_time(self) -> str:
        if self._trials.task.options.time_limit is None:
            return "It would take over a minute. Pass time_limit= to allow that."
        return time_is_up(self._trials)

    def _conclude(self, obstacle: str | None) -> Trial:
        """Return the last round's solve, unless it failed and another is clearly better."""
        best, least = self._rounds[-1], min(self._rounds, key=lambda own: own.rank)
        if obstacle is not None and 2 * least.rank < best.rank < math.inf:
            best = least
        check, notes = best.check, []
        error, reasons = check.error, list(check._unknown)
        infinite = best.comparison.has_infinite_values
        if infinite or any(part.infinite for part in best.parts.values()):
            if self._target.points is None:
                notes.append(EDGE_REMARK)
            else:
                error, reasons = math.inf, ["The value at `at` is infinite, or is so on some grid."]
        if math.isinf(error) and math.isfinite(best.rank) and best.others is not None:
            reasons.append(f"The parts that can be estimated come to {best.rank:.2g}.")
        domain = best.parts.get("domain")
        if domain is not None and self._accuracy / 2 < domain.error < math.inf:
            advice = "Widen it" if self._target.points is not None else "Widen it, or give `at`"
            reasons.append(f"The domain is too narrow, and causes {domain.error:.2g}. {advice}.")
        if obstacle is not None:
            reasons.append(obstacle)
        return self._reported(best.trial, error, reasons, notes)

    def _reported(self, trial: Trial, error: float, reasons: list[str], notes: list[str]) -> Trial:
        """Return a solve with its estimated error, and a warning if that is too large."""
        shape = " x ".join(map(str, trial.grid.mesh.shape))
        if shape:
            where = "everywhere" if self._target.points is None else "at `at` alone"
            notes = [f"The error is estimated {where}, on a grid of {shape} nodes.", *notes]
        reached = error <= self._accuracy
        warnings = [] if reached else [shortfall(self._accuracy, error, reasons)]
        report = replace(
            trial.report,
            converged=trial.report.converged and reached,
            estimated_error=error,
            notes=(*trial.report.notes, *notes, *warnings),
        )
        return trial._replace(report=report, warnings=[*trial.warnings, *warnings])


def _short_axes(grid: Discretisation) -> list[bool]:
    """Return whether each axis is continuous, with too few nodes to be thinned twice."""
    pairs = zip(grid.mesh.axes, grid.mesh.integer, strict=True)
    return [len(nodes) < FEWEST_NODES and not integer for nodes, integer in pairs]
