"""Split a stage with recourse into two problems without any.

With the state x, the controls u, the disturbance w and the recourse r, the loss is

    l(u, w) = c_early(x, u) + min over r of [c_late(x, u, w, r) + discount * v(f(x, u, w, r))].

The late problem is that minimum: its coordinates are (x, u, w), its controls are r, and it has no
disturbance. The early problem has the controls u, their constraints, and the cost c_early.

Source: Birge and Louveaux, "Introduction to Stochastic Programming" (2011).
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any

import numpy as np
import sympy

from wdrc_dsl.language.noise import Noise
from wdrc_dsl.language.problem import Problem, flatten
from wdrc_dsl.language.stops import as_number

_NO_NOISE = Noise(np.zeros((1, 0)), np.zeros((1, 0)), np.ones(1))
#: The steps of a limit that uses the disturbance are named for up to so many samples.
_MOST_NAMING_SAMPLES = 20


@dataclass(frozen=True, eq=False)
class EarlyProblem(Problem):
    """The choice of the controls. The late problem's value may jump where its `switches` do."""

    switches: tuple[sympy.Expr, ...] = ()

    @cached_property
    def stage_parts(self) -> tuple[sympy.Expr, ...]:
        """The problem's own expressions, and the switches, whose roots a search must try."""
        return (*super().stage_parts, *self.switches)


@dataclass(frozen=True, eq=False)
class LateProblem(Problem):
    """The choice of the recourse, once the controls and the disturbances are `observed`."""

    observed: tuple[sympy.Symbol, ...] = ()

    @cached_property
    def coordinates(self) -> tuple[sympy.Symbol, ...]:
        """The states and the Markov states, followed by what has been observed."""
        return self.x + flatten(self.chains) + self.observed


def late_problem(problem: Problem, stage_term: sympy.Expr | None = None) -> LateProblem:
    """Return the problem of the recourse, by default with the whole stage term."""
    own = {
        "controls": problem.recourse,
        "constraints": tuple(replace(c, robust=False) for c in problem.recourse_constraints),
        "stage_term": problem.stage_term if stage_term is None else stage_term,
        "disturbances": (),
        "support": np.zeros((2, 0)),
        "sets": (),
        "noises": (_NO_NOISE,),
        "selector": None,
    }
    return LateProblem(**_without_recourse(problem) | own, observed=problem.u + problem.w)


def split_stage(problem: Problem, all_late: bool) -> tuple[EarlyProblem, LateProblem]:
    """Return the two problems. With `all_late`, the late one has the whole stage term."""
    early_terms, late_terms = [], []
    for term in sympy.Add.make_args(problem.stage_term):
        if all_late or not term.free_symbols.isdisjoint(problem.w + problem.r):
            late_terms.append(term)
        else:
            early_terms.append(term)
    late = late_problem(problem, sympy.Add(*late_terms))
    parts = [*late.stage_parts, *_steps_of_integer_limits(problem)]
    if problem.horizon is not None and problem.terminal.free_symbols:
        parts.append(problem.terminal.xreplace(dict(zip(problem.x, problem.dynamics, strict=True))))
    own: dict[str, Any] = {
        "stage_term": sympy.Add(*early_terms),
        "dynamics": problem.x,
        "gate": None,
    }
    switches = _parts_without_recourse(problem, parts)
    return EarlyProblem(**_without_recourse(problem) | own, switches=switches), late


def _steps_of_integer_limits(problem: Problem) -> Iterator[sympy.Expr]:
    """Yield the floors of the limits of integer recourse. The loss may jump where one steps."""
    noise = problem.noises[0]
    keeps_samples = not noise.transports and len(noise.samples) <= _MOST_NAMING_SAMPLES
    for limit in integer_limits(problem):
        if not limit.free_symbols.isdisjoint(problem.r):
            continue
        if limit.free_symbols.isdisjoint(problem.w):
            yield sympy.floor(limit, evaluate=False)
        elif keeps_samples:
            for sample in noise.samples:
                values = dict(zip(problem.w, map(as_number, sample), strict=True))
                yield sympy.floor(limit.xreplace(values), evaluate=False)


def integer_limits(problem: Problem) -> Iterator[sympy.Expr]:
    """Yield the bounds on integer recourse that a continuous control moves, also implied ones."""
    continuous = [symbol for symbol in problem.u if not symbol.is_integer]
    for symbol, ends in zip(problem.r, problem.recourse_bounds, strict=True):
        if not symbol.is_integer:
            continue
        limits = list(ends)
        for constraint in problem.recourse_constraints:
            rest, term = sympy.expand_mul(constraint.residual).as_independent(symbol, as_Add=True)
            slope, factor = term.as_independent(symbol, as_Add=False)
            if factor == symbol and slope != 0:
                limits.append(-rest / slope)
        yield from (limit for limit in limits if not limit.free_symbols.isdisjoint(continuous))


def _without_recourse(problem: Problem) -> dict[str, Any]:
    """Return the fields of a problem, with no recourse among them."""
    values = {field.name: getattr(problem, field.name) for field in fields(Problem)}
    return values | {"recourse": (), "recourse_constraints": ()}


def _parts_without_recourse(problem: Problem, parts: Iterable[sympy.Basic]) -> tuple[Any, ...]:
    """Return the largest parts of some expressions that use a control and no recourse."""
    found, seen, waiting = [], set(), list(parts)
    while waiting:
        part = waiting.pop()
        if part in seen or part.free_symbols.isdisjoint(problem.u):
            continue
        seen.add(part)
        is_whole = isinstance(part, sympy.Expr | sympy.logic.boolalg.Boolean)
        if is_whole and part.free_symbols.isdisjoint(problem.r):
            found.append(part)
        else:
            waiting += part.args
    return tuple(found)
