"""Restate a problem with rules for stopping as one whose cost to go passes through a gate.

Let the stage term be c, the dynamics f, the discount a, and the next regime z'. The first rules may
be on the state alone. They are applied one stage early, at y = f(x, u, w) itself, so that no value
is interpolated across their boundary. With their value g, and the value C of a state at which none
of them holds, a stage is worth

    the value of the first other rule that holds, if one does, and otherwise
    c + a * E_z'[g(y, z') if a rule on the state holds at (y, z'), and else C(y, z')].

The restated stage term is all of this except C. The `Gate` says where C is added. Where it is not,
the restated dynamics leave the state where it is, so that f need not be defined there.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import sympy

from wdrc_dsl.arrays import Floats, product
from wdrc_dsl.language.problem import (
    Chain,
    Constraint,
    Gate,
    Problem,
    Stop,
    flatten,
    regime_transition,
)
from wdrc_dsl.language.shared import Shared

#: A next state may be off by this share of the largest magnitude in its domain.
_ROUNDING = 1e-14
#: A value for each Markov state.
Regime = dict[sympy.Symbol, sympy.Expr]


def is_on_state(problem: Problem, stop: Stop) -> bool:
    """Return whether a rule uses no control, disturbance or recourse."""
    used = stop.when.free_symbols | stop.value.free_symbols
    return used.isdisjoint(problem.u + problem.w + problem.r)


def state_rules(problem: Problem, time: int | None = None) -> tuple[Stop, ...]:
    """Return the rules that the state alone decides at a time; by default before the horizon.

    Before the horizon, these are the rules on the state that follow no rule of another kind.
    """
    problem = problem.declared
    if time is not None and time == problem.horizon:
        return tuple(stop for stop in problem.stops if is_on_state(problem, stop))
    for count, stop in enumerate(problem.stops):
        if not is_on_state(problem, stop):
            return problem.stops[:count]
    return problem.stops


def stage_rules(problem: Problem) -> tuple[Stop, ...]:
    """Return the rules after the `state_rules`, which are decided within a stage."""
    return problem.declared.stops[len(state_rules(problem)) :]


def first_value(rules: Sequence[Stop], otherwise: sympy.Expr) -> sympy.Expr:
    """Return the value of the first rule that holds."""
    return sympy.Piecewise(*((stop.value, stop.when) for stop in rules), (otherwise, True))


def none_holds(rules: Sequence[Stop]) -> sympy.Basic:
    """Return the condition that no rule holds."""
    return sympy.And(*(sympy.Not(stop.when) for stop in rules))


def regimes_of(chains: Sequence[Chain]) -> list[Regime]:
    """Return the combinations of the Markov states, in the order of `regime_transition`."""
    symbols, rows = flatten(chains), product([chain.values for chain in chains])
    return [dict(zip(symbols, map(as_number, row), strict=True)) for row in rows]


def as_number(value: float) -> sympy.Expr:
    """Return a float as a sympy number, which is an integer if it can index a table."""
    return sympy.Integer(int(value)) if float(value).is_integer() else sympy.Float(value)


def arrival_rules(problem: Problem, regime: Regime, box: Floats | None = None) -> list[Stop]:
    """Return the rules on the next state in a next regime, in terms of the stage that leads to it.

    With a `box`, they are tried again once the next state is clipped to it.
    """
    next_time = problem.time + 1
    rules = list(state_rules(problem))
    if problem.horizon is not None:
        is_last = problem.time >= problem.horizon - 1
        later = state_rules(problem, problem.horizon)[len(rules) :]
    else:
        is_last, later = sympy.false, ()
    # Sympy would expand a condition on a Piecewise into all its cases, so that is hidden from it.
    states = [Shared(rule) if rule.has(sympy.Piecewise) else rule for rule in problem.dynamics]
    versions = [states]
    if box is not None:
        versions.append([_clipped(y, *ends) for y, ends in zip(states, box.T, strict=True)])
    arrivals = []
    for version in versions:
        following = {
            **dict(zip(problem.x, version, strict=True)),
            problem.time: next_time,
            **regime,
        }
        for stop in (*rules, *later):
            when = sympy.S(_allowing_for_rounding(problem, stop.when).xreplace(following))
            if stop in later:
                when = sympy.And(is_last, when)
            arrivals.append(Stop(when, sympy.S(stop.value.xreplace(following))))
    return arrivals


def gated(problem: Problem, box: Floats | None = None) -> Problem:
    """Return the problem with a gate in place of its rules. `box` is as for `arrival_rules`."""
    on_state = [stop for stop in problem.stops if is_on_state(problem, stop)]
    chains = flatten(problem.chains)
    stops_by_regime = any(stop.when.has(*chains) for stop in on_state)
    by_regime = stops_by_regime or any(stop.value.has(*chains) for stop in on_state)
    regimes = regimes_of(problem.chains) if by_regime else [{}]
    arrivals = [arrival_rules(problem, regime, box) for regime in regimes]
    payments = [first_value(rules, sympy.S.Zero) for rules in arrivals]
    payment = _expectation(problem, payments) if by_regime else payments[0]
    term = problem.stage_term
    if problem.discount > 0:
        term += as_number(problem.discount) * payment

    within = stage_rules(problem)
    deciding = arrivals if stops_by_regime else arrivals[:1]
    continues = tuple(none_holds([*within, *rules]) for rules in deciding)
    conditions = [stop.when for rules in (within, *deciding) for stop in rules]
    goes_on = sympy.Or(*continues)
    dynamics = [
        sympy.Piecewise((rule, goes_on), (state, True))
        for state, rule in zip(problem.x, problem.dynamics, strict=True)
    ]
    return replace(
        problem,
        stage_term=first_value(within, term),
        dynamics=tuple(dynamics),
        constraints=tuple(_unless_stopping(problem, c) for c in problem.constraints),
        stops=(),
        gate=Gate(problem, continues, tuple(dict.fromkeys(conditions))),
    )


def _allowing_for_rounding(problem: Problem, when: sympy.Basic) -> sympy.Basic:
    """Return a condition in which a next state within rounding of a linear boundary lies on it.

    Three steps of 0.1 must reach 0.3. Where a continuous control steers without a disturbance, the
    compiler allows for this itself.
    """
    continuous = [u for u in problem.u + problem.r if not u.is_integer]
    sizes = {}
    for x, rule, ends in zip(problem.x, problem.dynamics, problem.domain.T, strict=True):
        is_steered = rule.has(*continuous) and not rule.has(*problem.w)
        if not (x.is_integer or is_steered) and np.isfinite(ends).all():
            sizes[x] = sizes[abs(x)] = float(abs(ends).max())
    widened = {}
    for test in when.atoms(sympy.Lt, sympy.Le, sympy.Gt, sympy.Ge):
        slopes = (test.lts - test.gts).as_coefficients_dict()
        slack = _ROUNDING * sum(abs(slopes.get(term, 0)) * size for term, size in sizes.items())
        if slack > 0:
            is_strict = test.rel_op in ("<", ">")
            widened[test] = (
                test.lts + slack < test.gts if is_strict else test.lts - slack <= test.gts
            )
    return when.xreplace(widened)


def _unless_stopping(problem: Problem, constraint: Constraint) -> Constraint:
    """Waive a constraint on the state alone at the states where a later rule is sure to stop."""
    later = problem.u + problem.w + problem.r
    sure = [stop.when for stop in stage_rules(problem) if stop.when.free_symbols.isdisjoint(later)]
    if not sure or not constraint.residual.free_symbols.isdisjoint(later):
        return constraint
    kept = 0 if constraint.equality else -1
    residual = sympy.Piecewise((kept, sympy.Or(*sure)), (constraint.residual, True))
    return replace(constraint, residual=residual)


def _clipped(state: sympy.Expr, low: float, high: float) -> sympy.Expr:
    raised = sympy.Max(state, as_number(low), evaluate=False)
    return sympy.Min(raised, as_number(high), evaluate=False)


def _expectation(problem: Problem, values: Sequence[sympy.Expr]) -> sympy.Expr:
    """Return the mean of a value for each next regime, as a function of the current regime."""
    branches = []
    regimes, transition = regimes_of(problem.chains), regime_transition(problem.chains)
    for regime, chances in zip(regimes, transition, strict=True):
        pairs = zip(chances, values, strict=True)
        mean = sympy.Add(*(as_number(chance) * value for chance, value in pairs if chance > 0))
        branches.append((mean, sympy.And(*(sympy.Eq(z, value) for z, value in regime.items()))))
    last_mean, _ = branches.pop()
    return sympy.Piecewise(*branches, (last_mean, True))
