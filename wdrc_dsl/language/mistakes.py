"""Find what is wrong with a declaration, whatever the values of its parameters."""

from __future__ import annotations

import numbers
from collections import Counter
from collections.abc import Iterator, Set

import numpy as np
import sympy
from sympy.core.function import AppliedUndef

from wdrc_dsl.language.declaration import Declaration
from wdrc_dsl.language.problem import Variable, flatten
from wdrc_dsl.language.shared import distinct_parts
from wdrc_dsl.language.symbols import ModelSymbol


def find_mistakes(declared: Declaration) -> list[str]:
    """Return a sentence for each mistake."""
    return [
        *declared.mistakes,
        *_timing_mistakes(declared),
        *_dynamics_mistakes(declared),
        *_objective_mistakes(declared),
        *_missing_parts(declared),
        *_scope_mistakes(declared),
    ]


def misuse(
    declared: Declaration, where: str, expression: sympy.Basic, allowed: Set[sympy.Symbol]
) -> Iterator[str]:
    """Yield what is wrong with an expression that may use the `allowed` symbols alone."""
    # One entry stands for all of a vector, since a table may have thousands.
    wrong = sorted(expression.free_symbols - allowed, key=lambda symbol: symbol.name, reverse=True)
    by_name = {symbol.name.partition("[")[0]: symbol for symbol in wrong}
    for symbol in reversed(by_name.values()):
        if symbol == declared.time and declared.horizon is None:
            yield f"{where} uses model.time, which needs a horizon: Model(..., horizon=T)."
        elif symbol == declared.time or symbol in flatten(declared.blocks):
            yield f"{where} cannot depend on '{symbol}'."
        elif isinstance(symbol, ModelSymbol):
            yield f"{where} uses '{symbol}', a symbol of another model. Use this model's own."
        else:
            yield (
                f"{where} uses the undeclared symbol '{symbol}'. Use the one that model.state, "
                "control, disturbance or parameter returns."
            )
    for part in distinct_parts([expression]):
        if isinstance(part, AppliedUndef) and not hasattr(part, "_imp_"):
            yield f"{where} uses the undefined function {part}."
        elif part is sympy.nan or part is sympy.zoo or part is sympy.I:
            yield f"{where} is not a real number: sympy reduced a part of it to {part}."


def _timing_mistakes(declared: Declaration) -> Iterator[str]:
    """Yield what is wrong with the discount and the horizon."""
    discount, horizon = declared.discount, declared.horizon
    is_real = isinstance(discount, numbers.Real | sympy.Number) and not isinstance(discount, bool)
    if not isinstance(declared.average, bool | np.bool_):
        yield f"average must be True or False, not {declared.average!r}."
        return
    if declared.average:
        yield from _average_mistakes(declared)
        return
    if horizon is None:
        if not (is_real and 0 <= float(discount) <= 1):
            yield (
                f"an infinite horizon needs a discount in [0, 1], not {discount!r}. "
                "For a finite one, pass horizon=T; for the long-run average, average=True."
            )
        return
    if isinstance(horizon, bool) or not isinstance(horizon, numbers.Integral) or horizon < 1:
        yield f"the horizon must be a positive integer, not {horizon!r}."
    if discount is not None and not (is_real and 0 <= float(discount) <= 1):
        yield f"the discount must be in [0, 1], not {discount!r}."


def _average_mistakes(declared: Declaration) -> Iterator[str]:
    """Yield what a model of the long-run average must not have."""
    if declared.horizon is not None:
        yield "average=True is the average over an infinite horizon. Remove it, or the horizon."
    if declared.discount is not None:
        yield "average=True weighs all stages alike. Remove it, or the discount."
    if declared.stops:
        yield (
            "a model that stops has no long-run average. For the total until it stops, use "
            "discount=1. To start again instead, write the restart in the dynamics."
        )


def _dynamics_mistakes(declared: Declaration) -> Iterator[str]:
    """Yield the ways in which the rules fail to match the states one to one."""
    yield from (mistake for _, mistake in declared.rule_mistakes)
    counts = Counter(symbol for symbol, _ in declared.rules)
    for state in declared.states:
        missing = [symbol for symbol in state.symbols if symbol not in counts]
        if missing:
            name = state.name if len(missing) == len(state.symbols) else missing[0]
            yield f"the state '{name}' has no dynamics. Add model.dynamics({{{name}: ...}})."
    states = set(flatten(declared.states))
    for symbol, count in counts.items():
        if symbol in flatten(declared.chains):
            yield f"the Markov state '{symbol}' follows its transition matrix; remove its dynamics."
        elif symbol not in states:
            yield f"dynamics are given for '{symbol}', which is not a state of this model."
        elif count > 1:
            yield f"the state '{symbol}' occurs {count} times in one key. Give it one rule."


def _objective_mistakes(declared: Declaration) -> Iterator[str]:
    """Yield what is wrong with the objective, or with having a terminal term."""
    if declared.objective is None:
        yield "there is no objective. Call model.minimize(cost) or model.maximize(reward)."
    elif declared.objective_mistake is not None:
        yield declared.objective_mistake
    else:
        _, _, terminal = declared.objective
        if terminal is not None and declared.horizon is None:
            yield "a terminal term needs a horizon: Model(..., horizon=T)."


def _missing_parts(declared: Declaration) -> Iterator[str]:
    """Yield a mistake for a missing ambiguity set or disturbance."""
    if declared.disturbances and declared.ambiguity is None:
        yield (
            f"the disturbance '{declared.disturbances[0].name}' has no ambiguity set. "
            "Call model.ambiguity(...), for example with wd.Empirical(samples)."
        )
    if declared.ambiguity is not None and not declared.disturbances:
        yield "there is an ambiguity set but no disturbance. Declare one with model.disturbance."


def _scope_mistakes(declared: Declaration) -> Iterator[str]:
    """Yield each use of a symbol before it is known.

    Parameters are known first, then states and the time, then each control, then disturbances,
    then each recourse.
    """
    parameters = set(flatten(declared.parameters))
    for variable in declared.states + declared.disturbances:
        for end in set(variable.lower + variable.upper):
            yield from misuse(declared, f"the range of '{variable.name}'", end, parameters)
    known = parameters | set(flatten(declared.states + declared.chains))
    if declared.horizon is not None:
        known.add(declared.time)
    _, stage_term, terminal = declared.objective or (1, sympy.S.Zero, None)
    if terminal is not None:
        yield from misuse(declared, "the terminal term", terminal, known)
    for control in declared.controls:
        yield from _bound_mistakes(declared, control, known)
        known |= set(control.symbols)
    known |= set(flatten(declared.disturbances))
    for recourse in declared.recourse:
        yield from _bound_mistakes(declared, recourse, known)
        known |= set(recourse.symbols)
    for stop in declared.stops:
        yield from misuse(declared, "the condition of a stop", stop.when, known)
        yield from misuse(declared, "the value of a stop", stop.value, known)
    for symbol, rule in declared.rules:
        yield from misuse(declared, f"the rule for '{symbol}'", rule, known)
    yield from misuse(declared, "the objective", stage_term, known)
    for relation in declared.relations:
        # A large constraint is slow to print, so only a faulty one is put into words.
        if any(misuse(declared, "a constraint", relation, known)):
            yield from misuse(declared, f"the constraint {relation}", relation, known)


def _bound_mistakes(
    declared: Declaration, control: Variable, known: set[sympy.Symbol]
) -> Iterator[str]:
    """Yield what is wrong with the bounds of a control or recourse."""
    seen_later = set(flatten(declared.disturbances)) - known
    for end in set(control.lower + control.upper):
        for symbol in sorted(end.free_symbols & seen_later, key=str):
            yield (
                f"a bound of '{control.name}' cannot depend on '{symbol}', which is not seen until "
                f"later. To choose '{control.name}' after it, declare it with model.recourse."
            )
        yield from misuse(declared, f"a bound of '{control.name}'", end, known | seen_later)
    for symbol, low, high in zip(control.symbols, control.lower, control.upper, strict=True):
        if low.is_comparable and high.is_comparable and low > high:
            yield f"'{symbol}' has no feasible value: its bounds are ({low}, {high})."
