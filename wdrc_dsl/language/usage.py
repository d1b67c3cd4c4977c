"""Find the parameters, controls and disturbances that nothing in a model uses.

A name is used if it occurs in the dynamics, the objective, a constraint, a variable's range or the
ambiguity set. One entry of a vector or matrix is enough.
"""

from __future__ import annotations

from collections.abc import Collection, Iterable, Iterator
from contextlib import suppress

import sympy

from wdrc_dsl.errors import ModelError, warn
from wdrc_dsl.language.ambiguity import Transport
from wdrc_dsl.language.declaration import Declaration
from wdrc_dsl.language.problem import Block, flatten, values_of
from wdrc_dsl.language.resolution import symbolic_distance
from wdrc_dsl.language.seasons import Seasons, sets_of


def warn_of_unused(declared: Declaration) -> None:
    """Warn once of all that nothing uses, except the parameters of a replaced ambiguity set."""
    used = _used_symbols(declared)
    parameters = [p for p in declared.parameters if p.name not in declared.spare_parameters]
    unused = [
        *_unused("parameter", parameters, used),
        *_unused("control", declared.controls, used),
        *_unused("recourse", declared.recourse, used),
        *_unused("disturbance", declared.disturbances, used),
    ]
    if unused:
        pronoun = "it" if len(unused) == 1 else "each"
        warn(
            f"Nothing in '{declared.name}' uses {' or '.join(unused)}. Put {pronoun} in the "
            "dynamics, the objective or a constraint, or remove it."
        )


def warn_of_idle_values(declared: Declaration, names: Collection[str]) -> None:
    """Warn if new values were given to the named parameters, but nothing uses them."""
    is_unfinished = not declared.objective or (declared.disturbances and not declared.ambiguity)
    if is_unfinished or not names:
        return
    changed = [parameter for parameter in declared.parameters if parameter.name in names]
    used = _used_symbols(declared)
    unused = _unused("parameter", changed, used)
    if not unused:
        return
    spare = [parameter for parameter in changed if parameter.name in declared.spare_parameters]
    if _unused("parameter", spare, used):
        remedy = "The ambiguity set that did was replaced; give the value to the new set."
    else:
        remedy = "Write the model with the symbol that model.parameter returns."
    warn(
        f"Nothing in '{declared.name}' uses {' or '.join(unused)}, so a new value does not change "
        f"its solution. {remedy}"
    )


def parameters_of_set(declared: Declaration) -> frozenset[str]:
    """Return the names of the parameters that the ambiguity set uses."""
    used = _symbols_in([*_sizes(declared), *_beside_sizes(declared)])
    return frozenset(p.name for p in declared.parameters if not used.isdisjoint(p.symbols))


def parameter_for_size(declared: Declaration) -> str | None:
    """Return the name of the parameter that is the radius, penalty or level, and nothing else."""
    size, *others = _sizes(declared) or [sympy.S.Zero]
    if any(other != size for other in others):
        return None
    if size in _symbols_in([*_expressions(declared), *_beside_sizes(declared)]):
        return None
    for parameter in declared.parameters:
        if not parameter.shape and parameter.symbols[0] == size:
            return parameter.name
    return None


def _unused(role: str, blocks: Iterable[Block], used: set[sympy.Symbol]) -> list[str]:
    """Return a phrase for each block that has no entry in use."""
    return [f"the {role} '{block.name}'" for block in blocks if used.isdisjoint(block.symbols)]


def _used_symbols(declared: Declaration) -> set[sympy.Symbol]:
    return _symbols_in([*_expressions(declared), *_sizes(declared), *_beside_sizes(declared)])


def _symbols_in(expressions: Iterable[sympy.Basic]) -> set[sympy.Symbol]:
    return set().union(*(expression.free_symbols for expression in expressions))


def _expressions(declared: Declaration) -> Iterator[sympy.Basic]:
    """Yield every expression outside the ambiguity set."""
    for _, rule in declared.rules:
        yield rule
    if declared.objective is not None:
        _, stage_term, terminal = declared.objective
        yield stage_term
        if terminal is not None:
            yield terminal
    yield from declared.relations
    for stop in declared.stops:
        yield from (stop.when, stop.value)
    for variable in declared.states + declared.controls + declared.disturbances + declared.recourse:
        yield from {*variable.lower, *variable.upper}


def _sizes(declared: Declaration) -> list[sympy.Expr]:
    """Return the radius, penalty or level of each set that has one, as an expression."""
    return [sympy.S(member._size()) for member in sets_of(declared.ambiguity) if member._size_name]


def _beside_sizes(declared: Declaration) -> Iterator[sympy.Expr]:
    """Yield the other expressions of the ambiguity sets: `by`, and the user's own metrics."""
    if isinstance(declared.ambiguity, Seasons):
        yield declared.ambiguity.by
    for member in sets_of(declared.ambiguity):
        if isinstance(member, Transport) and not isinstance(member.metric, str):
            size, values = len(flatten(declared.disturbances)), values_of(declared.parameters)
            with suppress(ModelError):  # This is reported when the model is checked.
                yield symbolic_distance(member.metric, size, values).expression
