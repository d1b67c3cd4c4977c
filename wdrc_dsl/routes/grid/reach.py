"""What a user must be told about rules for stopping: those never reached, and those blurred.

A rule is refused only if interval arithmetic proves that it never holds. The proof uses the
declared domain, bounds and support, and never the samples, so other samples change nothing.
"""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np
import sympy

from wdrc_dsl.compiler import operations as op
from wdrc_dsl.compiler.functions import timed_lowering
from wdrc_dsl.compiler.ranges import Interval, Ranges
from wdrc_dsl.errors import ModelError
from wdrc_dsl.language.problem import Problem, Stop, integer_mask
from wdrc_dsl.language.stops import is_on_state, stage_rules, state_rules
from wdrc_dsl.routes.grid.discretisation import Discretisation

#: Two sides that differ by this share of their size may be equal up to rounding.
_ROUNDING = 1e-9
#: So many random states are tried for a region that the nodes miss, at up to so many times.
_PROBES, _PROBED_TIMES = 2000, 8
_DECLARE_FIRST = (
    "To have it applied exactly, make it a rule whose condition and value use states alone, and "
    "declare it before the other rules."
)
_FALSE, _TRUE, _UNKNOWN = (0.0, 0.0), (1.0, 1.0), (0.0, 1.0)


class _DecidingRanges(Ranges):
    """Intervals in which a condition is 0 or 1 if its operands' intervals decide it."""

    def _of_operation(self, node: int) -> tuple[float, float]:
        code, operands, _ = self._graph.nodes[node]
        if code not in (op.LESS, op.LESS_EQUAL, op.EQUAL, op.AND):
            return super()._of_operation(node)
        left, right = self._known[operands[0]], self._known[operands[1]]
        if code == op.AND:
            return min(left.low, right.low), min(left.high, right.high)
        if _exceeds(left, right) or (code == op.LESS and left.low >= right.high):
            return _FALSE
        if _exceeds(right, left):
            return _FALSE if code == op.EQUAL else _TRUE
        return _UNKNOWN


def _exceeds(left: Interval, right: Interval) -> bool:
    """Return whether one interval lies above another by more than rounding."""
    return left.low - right.high > _ROUNDING * max(abs(left.low), abs(right.high), 1.0)


def require_reachable_stops(grid: Discretisation) -> None:
    """Refuse a rule for stopping that surely never holds."""
    problem = grid.problem.declared
    if not problem.stops:
        return
    ends = _stage_intervals(grid)
    for stop in problem.stops:
        known = dict(ends)
        if is_on_state(problem, stop):
            known[problem.time] = Interval(0, problem.horizon or 0)
        on_arrival = stop in state_rules(problem, problem.horizon)
        if on_arrival:
            for state, rule in zip(problem.x, problem.dynamics, strict=True):
                both = (*ends[state], *_interval(problem, rule, ends))
                known[state] = Interval(min(both), max(both))
        if _interval(problem, stop.when, known).high == 0:
            raise ModelError(_never_reached(problem, stop, ends, known, on_arrival))


def _stage_intervals(grid: Discretisation) -> dict[sympy.Symbol, Interval]:
    """Return an interval for each variable of a stage."""
    problem, box = grid.problem.declared, grid.mesh.box
    low, high = np.minimum(problem.domain[0], box[0]), np.maximum(problem.domain[1], box[1])
    ends = dict(zip(problem.x, map(Interval, low, high), strict=True))
    if grid.outside == "extrapolate":
        ends = dict.fromkeys(problem.x, Interval(-math.inf, math.inf))
    for chain in problem.chains:
        ends |= dict.fromkeys(chain.symbols, Interval(chain.values.min(), chain.values.max()))
    ends[problem.time] = Interval(0, (problem.horizon or 1) - 1)
    ends |= zip(problem.w, map(Interval, *problem.support), strict=True)
    decisions = zip(problem.u + problem.r, problem.bounds + problem.recourse_bounds, strict=True)
    for symbol, (lower, upper) in decisions:
        ends[symbol] = Interval(
            _interval(problem, lower, ends).low, _interval(problem, upper, ends).high
        )
    return ends


def _interval(
    problem: Problem, expression: sympy.Basic, ends: dict[sympy.Symbol, Interval]
) -> Interval:
    lower = timed_lowering(problem)
    bounds = {lower(symbol): interval for symbol, interval in ends.items()}
    return _DecidingRanges(lower.graph, bounds)[lower(expression)]


def _never_reached(
    problem: Problem,
    stop: Stop,
    ends: dict[sympy.Symbol, Interval],
    known: dict[sympy.Symbol, Interval],
    on_arrival: bool,
) -> str:
    """Return why a rule never holds, with the range of each variable that has a part in that."""
    used, facts = stop.when.free_symbols, []
    drivers: set[sympy.Basic] = set()
    for symbol in (*problem.coordinates, *problem.u, *problem.w, *problem.r):
        if symbol in used:
            facts.append(f"'{symbol}' stays {_between(known[symbol])}")
    for state, rule in zip(problem.x, problem.dynamics, strict=True):
        if on_arrival and state in used:
            drivers |= rule.free_symbols | {state}
    for symbol in sorted(used & problem.parameter_values.keys(), key=str):
        facts.append(f"'{symbol}' is {problem.parameter_values[symbol]:g}")
    when = "in every stage"
    if problem.horizon is not None:
        when = f"at each stage t from 0 to {known[problem.time].high:g}"
    message = f"the stop when {stop.when} can never be reached: {when}, "
    message += " and ".join(facts) + "." if facts else "it does not hold."
    causes = [
        f"'{symbol}' {_between(ends[symbol])}"
        for symbol in (*problem.coordinates, *problem.u, *problem.w, *problem.r)
        if symbol in drivers
    ]
    if causes:
        message += f" That includes the next states, from {', '.join(causes)}."
    if not on_arrival and _cases_on_state(problem, stop):
        message += f" A next state is clipped before this rule sees it. {_DECLARE_FIRST}"
    return f"{message} Change the condition, or widen the domain, bounds or support."


def _between(interval: Interval) -> str:
    return f"between {interval.low:g} and {interval.high:g}"


def stop_warnings(grid: Discretisation) -> Iterator[str]:
    """Yield a warning for each boundary of a rule for stopping that the mesh blurs."""
    problem = grid.problem.declared
    continuous = [state for state in problem.x if not state.is_integer]
    for stop in stage_rules(problem):
        for case in _cases_on_state(problem, stop):
            if not case.free_symbols.isdisjoint(continuous):
                yield (
                    f"The stop when {case} is decided within a stage, so the value is interpolated "
                    f"across its boundary, and a next state is clipped first. {_DECLARE_FIRST}"
                )
    if continuous and grid.stopping.exists:
        yield from _missed_regions(grid)


def _cases_on_state(problem: Problem, stop: Stop) -> list[sympy.Basic]:
    """Return the alternatives in a rule's condition that use a state, but nothing later."""
    cases, later = sympy.Or.make_args(stop.when), problem.u + problem.w + problem.r
    return [case for case in cases if case.has(*problem.x) and not case.has(*later)]


def _missed_regions(grid: Discretisation) -> Iterator[str]:
    """Yield a warning if the process goes on somewhere in a cell whose corners all stop."""
    problem, mesh, region = grid.problem.declared, grid.mesh, grid.stopping
    random, states = np.random.default_rng(0), len(mesh.axes)
    points = mesh.points[random.integers(mesh.size, size=_PROBES)]
    scattered = random.uniform(mesh.box[0], mesh.box[1], (_PROBES, states))
    points[:, :states] = np.where(integer_mask(problem.states), points[:, :states], scattered)
    corners, _ = mesh.stencil(points[:, :states], mesh.regime(points))
    times = problem.distinct_times
    for time in times[:: math.ceil(len(times) / _PROBED_TIMES)]:
        missed = region.holds(mesh.points, time)[corners].all(axis=0) & ~region.holds(points, time)
        if missed.any():
            yield (
                f"The process goes on at {problem.where(points[missed.argmax()], time)}, but stops "
                "at all the nodes around it, so the value there may be far off. Refine the grid."
            )
            return
