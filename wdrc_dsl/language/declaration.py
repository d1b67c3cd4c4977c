"""What the user has declared so far. Mistakes are collected, to be reported together."""

from __future__ import annotations

import numbers
import uuid
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import sympy
from sympy.logic.boolalg import Boolean

from wdrc_dsl.arrays import frozen
from wdrc_dsl.errors import ModelError, warn
from wdrc_dsl.language.ambiguity import AmbiguitySet
from wdrc_dsl.language.numeric import checked_chain, finite_array
from wdrc_dsl.language.problem import Block, Chain, Parameter, Stop, Variable
from wdrc_dsl.language.seasons import Seasons
from wdrc_dsl.language.shared import compact
from wdrc_dsl.language.symbols import ModelSymbol, equality_tests, make_symbols, shaped
from wdrc_dsl.language.vector import Vector, entries

#: The sign (1 for a cost, -1 for a reward), the stage term and the terminal term, if any.
Objective = tuple[int, sympy.Expr, sympy.Expr | None]

#: The keyword that gives the range of each kind of variable.
_RANGE_NAMES = {
    "state": "domain",
    "control": "bounds",
    "recourse": "bounds",
    "disturbance": "support",
}


@dataclass
class Declaration:
    """The mutable record behind a `Model`.

    Its fields hold immutable values, so a shallow copy is independent of the original. `owner`
    tells this model's symbols from those of other models. `rules` holds pairs (state, next state),
    and `relations` the constraints. `spare_parameters` names those that belonged to an ambiguity
    set which `with_ambiguity` replaced; it is no mistake if nothing uses them.
    """

    name: str
    discount: Any
    horizon: Any
    owner: str = field(default_factory=lambda: uuid.uuid4().hex)
    states: tuple[Variable, ...] = ()
    chains: tuple[Chain, ...] = ()
    controls: tuple[Variable, ...] = ()
    disturbances: tuple[Variable, ...] = ()
    parameters: tuple[Parameter, ...] = ()
    rules: tuple[tuple[sympy.Basic, sympy.Expr], ...] = ()
    objective: Objective | None = None
    relations: tuple[sympy.Basic, ...] = ()
    ambiguity: AmbiguitySet | Seasons | None = None
    mistakes: tuple[str, ...] = ()
    #: The mistakes in the objective and in states' rules, which go when those are replaced.
    objective_mistake: str | None = None
    rule_mistakes: tuple[tuple[sympy.Basic, str], ...] = ()
    spare_parameters: frozenset[str] = frozenset()
    recourse: tuple[Variable, ...] = ()
    stops: tuple[Stop, ...] = ()
    average: Any = False

    @property
    def time(self) -> ModelSymbol:
        """The symbol that counts the stages from 0."""
        return ModelSymbol("t", self.owner + ":time", integer=True)

    @property
    def blocks(self) -> tuple[Block, ...]:
        """Everything that has been declared by name."""
        variables = self.states + self.chains + self.controls + self.disturbances + self.recourse
        return variables + self.parameters

    def add_variable(
        self, role: str, name: str, size: Any, ends: Any, integer: bool
    ) -> sympy.Symbol | Vector:
        """Declare a state, control, disturbance or recourse, and return its symbol or vector."""
        if size is not None and not (isinstance(size, numbers.Integral) and int(size) > 0):
            raise ModelError(
                f"the size of {role} '{name}' must be a positive integer, not {size!r}. "
                f"A range goes in {_RANGE_NAMES[role]}=(low, high)."
            )
        shape = () if size is None else (int(size),)
        symbols = self._symbols(role, name, shape, bool(integer))
        lower = (-sympy.oo,) * len(symbols)
        upper = (sympy.oo,) * len(symbols)
        if ends is not None:
            with self._collecting(f"the {_RANGE_NAMES[role]} of '{name}'"):
                lower, upper = _range(ends, len(symbols))
        variable = Variable(name, shape, symbols, lower, upper, bool(integer))
        if role == "state":
            self.states += (variable,)
        elif role == "control":
            self.controls += (variable,)
        elif role == "recourse":
            self.recourse += (variable,)
        else:
            self.disturbances += (variable,)
        return shaped(symbols, shape)

    def add_chain(self, name: str, values: Any, transition: Any) -> sympy.Symbol:
        """Declare a Markov state, and return its symbol."""
        symbols = self._symbols("chain", name, ())
        # After a mistake, a chain with one value stands in, so that declaring can go on.
        levels, matrix = frozen([0]), frozen([[1]])
        with self._collecting(f"the Markov state '{name}'"):
            levels, matrix = checked_chain(values, transition)
        self.chains += (Chain(name, (), symbols, levels, matrix),)
        return symbols[0]

    def add_parameter(self, name: str, value: Any) -> sympy.Symbol | Vector:
        """Declare a parameter, and return its symbol, vector or matrix."""
        array = finite_array(value, f"parameter '{name}'")
        symbols = self._symbols("parameter", name, array.shape)
        self.parameters += (Parameter(name, array.shape, symbols, array),)
        return shaped(symbols, array.shape)

    def add_rules(self, rules: Any) -> None:
        """Record a next state for each entry of each key. These replace earlier ones."""
        if not isinstance(rules, Mapping):
            raise ModelError("dynamics takes a dict, such as {x: x + u + w}.")
        self._mention_equality_tests()
        replaced = []
        for key, rule in rules.items():
            where = f"the dynamics of {key}"
            with self._collecting(where):
                targets = self.resolve(key)
                if self._drop_rules(set(targets)):
                    replaced.append(f"'{key}'")
                try:
                    self.rules += tuple(zip(targets, spread(rule, len(targets)), strict=True))
                except ModelError as error:
                    self.rule_mistakes += tuple((state, f"{where}: {error}") for state in targets)
        if replaced:
            warn(f"This replaces the earlier dynamics of {', '.join(replaced)} in '{self.name}'.")

    def add_objective(self, sign: int, stage: Any, terminal: Any) -> None:
        """Record the stage and terminal terms; `sign` is 1 for a cost and -1 for a reward."""
        self._mention_equality_tests()
        replaces = self.objective is not None
        try:
            self.objective = (sign, scalar(stage), None if terminal is None else scalar(terminal))
            self.objective_mistake = None
        except ModelError as error:
            # Zero stands in, so that the objective is not also reported as missing.
            self.objective = (sign, sympy.S.Zero, None)
            self.objective_mistake = f"the objective: {error}"
        if replaces:
            warn(
                f"This replaces the earlier objective of '{self.name}', with any terminal term. "
                "To have both, add them in one call."
            )

    def add_stop(self, when: Any, value: Any) -> None:
        """Record a rule for stopping."""
        equality_tests.clear()  # A condition written with == gets a message of its own below.
        with self._collecting("model.stop"):
            if isinstance(when, bool | np.bool_):
                raise ModelError(
                    f"its condition is just {when}. Python's == compares at once: "
                    "write sympy.Eq(a, b) for an equality."
                )
            if isinstance(when, sympy.Symbol) or not isinstance(when, Boolean):
                raise ModelError(
                    f"{when} is not one condition. Write a comparison such as x >= 1, and combine "
                    "several with & or |."
                )
            self.stops += (Stop(compact(when), scalar(value)),)

    def add_relations(self, relations: Any) -> None:
        """Record constraints, given singly or in any nesting of sequences."""
        equality_tests.clear()  # A constraint written with == gets a message of its own below.
        if isinstance(relations, sympy.And):
            relations = relations.args
        if isinstance(relations, list | tuple | Vector | np.ndarray | Iterator):
            for relation in relations:
                self.add_relations(relation)
        elif isinstance(relations, sympy.Rel) and not isinstance(relations, sympy.Ne):
            self.relations += (compact(relations),)
        elif isinstance(relations, bool | np.bool_):
            self.mistakes += (
                f"a constraint is just {relations}. Python's == compares at once: "
                "write sympy.Eq(a, b) for an equality.",
            )
        elif relations is sympy.false:
            self.mistakes += ("a constraint can never hold: sympy reduced it to False.",)
        elif relations is not sympy.true:
            self.mistakes += (f"the constraint {relations} must use <=, >= or sympy.Eq.",)

    def with_parameters(self, values: Mapping[str, Any]) -> Declaration:
        """Return a copy in which the named parameters have new values."""
        parameters = {parameter.name: parameter for parameter in self.parameters}
        for name, value in values.items():
            if name not in parameters:
                known = ", ".join(parameters) or "none"
                raise ModelError(f"'{self.name}' has no parameter '{name}'. It has: {known}.")
            old = parameters[name]
            array = finite_array(value, f"parameter '{name}'")
            if array.shape != old.shape:
                raise ModelError(f"parameter '{name}' has shape {old.shape}, not {array.shape}.")
            parameters[name] = replace(old, value=array)
        return replace(self, parameters=tuple(parameters.values()))

    def resolve(self, key: Any) -> tuple[sympy.Basic, ...]:
        """Return the symbols that a dict key stands for: a name, a symbol or a vector."""
        if not isinstance(key, str):
            return tuple(entries(key).flat)
        for block in self.blocks:
            if block.name == key:
                return block.symbols
        raise ModelError(f"no variable is called '{key}'.")

    def _drop_rules(self, states: set[sympy.Basic]) -> bool:
        """Forget the rules for some states, with their mistakes. Return whether there were any."""
        had_rules = any(state in states for state, _ in self.rules + self.rule_mistakes)
        self.rules = tuple((state, rule) for state, rule in self.rules if state not in states)
        self.rule_mistakes = tuple(pair for pair in self.rule_mistakes if pair[0] not in states)
        return had_rules

    def _symbols(
        self, role: str, name: str, shape: tuple[int, ...], integer: bool = False
    ) -> tuple[ModelSymbol, ...]:
        """Check a new name, and return its symbols."""
        if not isinstance(name, str) or not name.strip():
            raise ModelError(f"a name must be text that is not empty, not {name!r}.")
        if any(block.name == name for block in self.blocks):
            self.mistakes += (f"the name '{name}' is declared twice. Rename the duplicate.",)
        return make_symbols(name, shape, f"{self.owner}:{role}", integer)

    @contextmanager
    def _collecting(self, where: str) -> Iterator[None]:
        """Record a `ModelError` from the block as a mistake, to be reported later."""
        try:
            yield
        except ModelError as error:
            self.mistakes += (f"{where}: {error}",)

    def _mention_equality_tests(self) -> None:
        """Warn if the user wrote ``symbol == number`` since the last declaration."""
        own_tests = [test for test in equality_tests if test.owner.startswith(self.owner)]
        equality_tests.clear()
        if own_tests:
            _, name, value = own_tests[0]
            warn(
                f"Python evaluated {name} == {value} as False. If it is a condition, as in "
                f"sympy.Piecewise, write sympy.Eq({name}, {value})."
            )


def spread(value: Any, count: int) -> tuple[sympy.Expr, ...]:
    """Return `count` expressions from that many entries, or from one scalar."""
    array = entries(value)
    if array.shape not in ((), (count,)):
        raise ModelError(f"expected {count} value(s), but got shape {array.shape}.")
    for entry in array.flat:
        if not isinstance(entry, sympy.Expr):
            raise ModelError(f"{entry} is not a number or an expression. Use sympy.Piecewise.")
    expressions = tuple(map(compact, array.flat))
    return expressions if array.ndim else expressions * count


def scalar(value: Any) -> sympy.Expr:
    """Return a value as one expression, and refuse a vector with several entries."""
    if entries(value).size != 1:
        raise ModelError(f"{value} must be a scalar. Use .sum() or @ to make one.")
    return spread(value, 1)[0]


def _range(ends: Any, count: int) -> tuple[tuple[sympy.Expr, ...], tuple[sympy.Expr, ...]]:
    """Return the lower and the upper ends of `count` entries, from a pair (low, high)."""
    if not isinstance(ends, tuple | list | np.ndarray | Vector) or len(ends) != 2:
        raise ModelError(f"give a pair (low, high), not {ends!r}.")
    low, high = ends
    return _side(low, count, -sympy.oo), _side(high, count, sympy.oo)


def _side(end: Any, count: int, infinity: sympy.Expr) -> tuple[sympy.Expr, ...]:
    """Return one end of the range of `count` entries. None leaves an entry, or all, unbounded."""
    if end is None:
        return (infinity,) * count
    if isinstance(end, list | tuple):
        end = [infinity if entry is None else entry for entry in end]
    return spread(end, count)
