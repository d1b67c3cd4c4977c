"""Check a declaration as a whole and turn it into a `Problem`."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import sympy

from wdrc_dsl.arrays import Floats, frozen
from wdrc_dsl.errors import raise_together
from wdrc_dsl.language.declaration import Declaration
from wdrc_dsl.language.mistakes import find_mistakes, misuse
from wdrc_dsl.language.noise import Distance
from wdrc_dsl.language.problem import Constraint, Problem, Variable, flatten, values_of
from wdrc_dsl.language.resolution import resolve_noises, resolve_number
from wdrc_dsl.language.seasons import Seasons, Selector, sets_of


def freeze(declared: Declaration) -> Problem:
    """Return the problem, or raise one `ModelError` with every mistake."""
    mistakes = find_mistakes(declared)
    constraints = tuple(
        _constraint(relation, declared, mistakes) for relation in declared.relations
    )
    chosen_late = set(flatten(declared.recourse))
    late = tuple(c for c in constraints if not chosen_late.isdisjoint(c.residual.free_symbols))
    numeric_fields = _numeric_fields(declared, mistakes)
    rules = dict(declared.rules)
    assert declared.objective is not None  # Its absence was one of the mistakes.
    sign, stage_term, terminal = declared.objective
    return Problem(
        name=declared.name,
        discount=1.0 if declared.discount is None else float(declared.discount),
        horizon=None if declared.horizon is None else int(declared.horizon),
        time=declared.time,
        states=declared.states,
        chains=declared.chains,
        controls=declared.controls,
        disturbances=declared.disturbances,
        dynamics=tuple(rules[symbol] for symbol in flatten(declared.states)),
        sign=sign,
        stage_term=stage_term,
        terminal=sympy.S.Zero if terminal is None else terminal,
        constraints=tuple(constraint for constraint in constraints if constraint not in late),
        recourse=declared.recourse,
        recourse_constraints=late,
        stops=declared.stops,
        average=bool(declared.average),
        **numeric_fields,
    )


def refreeze(problem: Problem, declared: Declaration) -> Problem:
    """Return `problem` with the parameter values and ambiguity set of `declared`."""
    return replace(problem, **_numeric_fields(declared, []))


def _numeric_fields(declared: Declaration, mistakes: list[str]) -> dict[str, Any]:
    """Return the fields that depend on numbers, after raising for the mistakes found so far."""
    values = values_of(declared.parameters)
    domain = _box(declared.states, "domain", values, mistakes)
    support = _box(declared.disturbances, "support", values, mistakes)
    sets = sets_of(declared.ambiguity)
    for size_name, size in dict.fromkeys((member._size_name, member._size()) for member in sets):
        mistakes.extend(misuse(declared, f"the {size_name}", sympy.S(size), values.keys()))
    selector = None
    if isinstance(declared.ambiguity, Seasons):
        mistakes.extend(_by_mistakes(declared, declared.ambiguity.by))
        coordinates = flatten(declared.states + declared.chains)
        selector = Selector(declared.ambiguity, declared.time, coordinates, values)
    raise_together(declared.name, mistakes)
    noises = resolve_noises(declared.ambiguity, declared.disturbances, support, values)
    for noise in noises:
        if isinstance(noise.metric, Distance):
            distance = noise.metric.expression  # Its symbols have been checked.
            raise_together(
                declared.name, list(misuse(declared, "the metric", distance, distance.free_symbols))
            )
    return {
        "parameters": declared.parameters,
        "spare_parameters": declared.spare_parameters,
        "sets": sets,
        "noises": noises,
        "selector": selector,
        "domain": domain,
        "support": support,
    }


def _by_mistakes(declared: Declaration, by: sympy.Expr) -> Iterator[str]:
    """Yield what is wrong with the expression that selects the ambiguity set."""
    allowed = set(flatten(declared.states + declared.chains + declared.parameters))
    if declared.horizon is not None:
        allowed.add(declared.time)
    refused = {
        "continuous state": [state for state in declared.states if not state.integer],
        "control": declared.controls + declared.recourse,
        "disturbance": declared.disturbances,
    }
    for role, variables in refused.items():
        allowed.update(flatten(variables))
        for variable in variables:
            if not by.free_symbols.isdisjoint(variable.symbols):
                yield (
                    f"`by` cannot depend on the {role} '{variable.name}'. It may use model.time, "
                    "Markov states, states with integer=True, and parameters."
                )
    yield from misuse(declared, "`by`", by, allowed)


def _constraint(relation: sympy.Rel, declared: Declaration, mistakes: list[str]) -> Constraint:
    """Return a relation as a constraint, and add what is wrong with it to `mistakes`."""
    equality = isinstance(relation, sympy.Eq)
    residual = relation.lhs - relation.rhs if equality else relation.lts - relation.gts
    robust = not residual.free_symbols.isdisjoint(flatten(declared.disturbances))
    if relation.rel_op in ("<", ">"):
        # A strict bound has the same infimum as a weak one, except on integers.
        controls = residual.free_symbols & set(flatten(declared.controls + declared.recourse))
        if residual.is_integer:
            residual += 1
        elif any(symbol.is_integer for symbol in controls):
            mistakes.append(f"write the strict constraint {relation} with <= or >=.")
    if equality and robust and residual.free_symbols.isdisjoint(flatten(declared.recourse)):
        mistakes.append(
            f"the equality {relation} uses a disturbance, so it would have to hold on the "
            "whole support. Use an inequality, or declare the control that is to meet it with "
            "model.recourse."
        )
    return Constraint(residual, equality, robust, relation)


def _box(
    variables: Iterable[Variable],
    what: str,
    values: Mapping[sympy.Symbol, float],
    mistakes: list[str],
) -> Floats:
    """Return the (2, n) ends of the "domain" or "support", and add empty ranges to `mistakes`."""
    ranges = []
    for variable in variables:
        needs_width = what == "domain" and not variable.integer
        for symbol, lower, upper in zip(
            variable.symbols, variable.lower, variable.upper, strict=True
        ):
            low, high = resolve_number(lower, values), resolve_number(upper, values)
            if variable.integer:
                low, high = np.ceil(low), np.floor(high)
            if low > high or (low == high and needs_width):
                mistakes.append(f"the {what} ({lower}, {upper}) of '{symbol}' is empty.")
            ranges.append((low, high))
    return frozen(np.reshape(ranges, (-1, 2)).T)
