"""The error that each part of a discretisation causes, found by solving again."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

from wdrc_dsl.errors import WdrcError
from wdrc_dsl.routes.grid import variants
from wdrc_dsl.routes.grid.convergence import Comparison, Target
from wdrc_dsl.routes.grid.discretisation import Discretisation
from wdrc_dsl.routes.grid.leaving import Leaving, side_text, stays_within
from wdrc_dsl.routes.grid.spacing import interpolation_error, with_visits
from wdrc_dsl.routes.grid.trials import Trial, Trials, compare
from wdrc_dsl.routes.grid.variants import Side

#: Each side of the domain is moved out by this share of its width.
_WIDENING = 0.25
#: The domain is widened at most so many times.
_MOST_WIDENINGS = 3
#: Leaving does not matter at a state from which it happens less often than this.
_NEGLIGIBLE_FREQUENCY = 1e-7
#: A search misses an optimum or finds it, so it has no order. Its error is this times its change.
_SEARCH_MARGIN = 2.0


class Part(NamedTuple):
    """What was `tried`, the `change` that it made, and the `error` that follows.

    If the error cannot be estimated, it is infinite, and `unknown` says why.
    """

    tried: str
    change: float
    error: float
    unknown: str | None = None
    infinite: bool = False  # whether a solve has an infinite value at the target

    @classmethod
    def failed(cls, tried: str, error: Exception) -> Part:
        """Return the part for a trial that could not be solved."""
        return cls(tried, math.nan, math.inf, f"Could not try {tried}: {error}")

    @classmethod
    def of_sequence(
        cls, tried: str, comparison: Comparison, base: int, subject: str, expected: float = 0.0
    ) -> Part:
        """Return the part for the member `base` of a sequence that should converge."""
        error, infinite = comparison.error(base, expected), comparison.has_infinite_values
        unknown = None
        if math.isinf(error) and not infinite:
            unknown = f"The value is not seen to converge as {subject}."
        if not comparison.edge_is_thin(min(base, len(comparison.answers) - 2)):
            error, unknown = math.inf, f"The set of infinite values changes as {subject}."
        return cls(tried, comparison.change(base), error, unknown, infinite)


def states_part(tried: str, finest: Trial, comparison: Comparison, base: int) -> Part:
    """Return the error of the member `base` of a sequence of meshes that ends with `finest`."""
    expected = interpolation_error(finest.grid, finest.answer.tables, comparison)
    comparison = with_visits(finest.grid, finest.answer.tables, comparison)
    part = Part.of_sequence(tried, comparison, base, "the state grid is refined", expected)
    return part._replace(change=comparison.change(min(base, len(comparison.answers) - 2)))


def other_parts(trials: Trials, base: Trial, target: Target) -> dict[str, Part]:
    """Return the errors of the parts other than the states, without those that are exact."""
    grid, parts = base.grid, {}
    problem = grid.problem
    searched = problem.u if trials.task.policy is None else ()
    if grid.recourse_policy is None:
        searched += problem.r
    if grid.backend == "native" and not all(symbol.is_integer for symbol in searched):
        steps = [variants.finer_controls] * 2
        parts["controls"] = _search_part(trials, base, target, "a finer scan", steps)
    if base.report.inner_maximum == "grid":
        if variants.disturbance_line(grid) is not None:
            steps = [variants.finer_disturbances] * 2
        else:
            steps = [lambda grid: variants.climbing(variants.finer_disturbances(grid))]
        parts["disturbances"] = _search_part(trials, base, target, "more disturbance points", steps)
    if problem.states:
        parts["domain"] = _domain_part(trials, base, target)
    return parts


def _search_part(
    trials: Trials,
    base: Trial,
    target: Target,
    tried: str,
    steps: Sequence[Callable[[Discretisation], Discretisation]],
) -> Part:
    """Return the error of a search among points, which is refined until nothing changes."""
    sequence = [base]
    for step in steps:
        try:
            sequence.append(trials.solve(step(sequence[-1].grid), sequence[-1]))
        except WdrcError as error:
            return Part.failed(tried, error)
        if compare(sequence, base.grid.mesh, target).settled:
            break
    pairs = [compare([base, trial], base.grid.mesh, target) for trial in sequence[1:]]
    change = max(pair.change(0) for pair in pairs)
    infinite = any(pair.has_infinite_values for pair in pairs)
    return Part(tried, change, _SEARCH_MARGIN * change, infinite=infinite)


def _domain_part(trials: Trials, base: Trial, target: Target) -> Part:
    """Return the error of the domain, which is widened on every side that allows it.

    A side that the state never crosses is widened too, since clipping may be what keeps the policy
    away from it.
    """
    tried, mesh = "a wider domain", base.grid.mesh
    sides = [(axis, end) for axis in range(len(mesh.axes)) for end in (0, 1)]
    sequence = [base]
    for _ in range(_MOST_WIDENINGS):
        last = sequence[-1]
        wider, blocked = _widen(trials, last, sides)
        if wider is not None:
            sequence.append(wider)
        crossed = _crossed_side(sequence[-1], list(blocked), base, target)
        if crossed is not None:
            unknown = (
                f"The state leaves the domain, with {side_text(base.grid, crossed)}, and the "
                f"domain cannot be widened enough there: {blocked[crossed]}"
            )
            return Part(tried, math.nan, math.inf, unknown)
        if wider is None:
            break
        comparison = compare(sequence, mesh, target)
        if comparison.settled:
            break
        is_unused = len(sequence) == 2 and not base.report.outside_probability
        if is_unused and stays_within(mesh, wider.grid, wider.answer.tables):
            # The change comes from interpolating beside a constraint, which is the states' error.
            return Part(tried, 0.0, 0.0)
        if len(sequence) > 2 and comparison.change(-2) < comparison.change(0) / 10:
            break
    if len(sequence) == 1:
        return Part(tried, 0.0, 0.0)
    comparison = compare(sequence, mesh, target)
    if comparison.settled:  # Unlike a finer grid, a domain can be wide enough to have no error.
        sequence.append(sequence[-1])
        comparison = compare(sequence, mesh, target)
    return Part.of_sequence(tried, comparison, 0, "the domain is widened")


def _widen(
    trials: Trials, trial: Trial, sides: Sequence[Side]
) -> tuple[Trial | None, dict[Side, WdrcError]]:
    """Return the solve on a wider domain, and the errors of the sides that could not move far.

    The model may not be defined beyond a side, such as at negative wealth. Such a side moves just
    as far as the next states go, or not at all.
    """
    grid = trial.grid
    widths = grid.mesh.box[1] - grid.mesh.box[0]
    wanted = {(axis, end): _WIDENING * (widths[axis] or 1.0) for axis, end in sides}
    try:
        return trials.solve(variants.widened(grid, wanted), trial), {}
    except WdrcError:
        exits = Leaving(grid, trial.answer.tables, expected=False).exits
    wider, blocked = None, {}
    reaches: dict[Side, float] = {}
    for side in sides:
        attempts = [wanted[side]]
        if side in exits and exits[side].distance < wanted[side]:
            attempts.append(exits[side].distance)
        for reach in attempts:
            try:
                wider = trials.solve(variants.widened(grid, {**reaches, side: reach}), trial)
            except WdrcError as error:
                blocked[side] = error
            else:
                reaches[side] = reach
                break
    return wider, blocked


def _crossed_side(trial: Trial, sides: Sequence[Side], base: Trial, target: Target) -> Side | None:
    """Return one of the sides by which the state leaves, on its way from the target."""
    if not sides or not trial.report.outside_probability:
        return None
    tables = trial.answer.tables[target.stage :]
    if not tables:
        return None
    leaving = Leaving(trial.grid, tables, expected=True)
    points = base.grid.mesh.points if target.points is None else target.points
    for side in sides:
        if side in leaving.exits:
            frequency = trial.grid.mesh.interpolate(leaving.frequency([side]), points)
            if frequency.max() > _NEGLIGIBLE_FREQUENCY:
                return side
    return None
