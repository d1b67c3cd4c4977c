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

from wdrc_dsl.arrays import Floats, frozen
from wdrc_dsl.errors import ModelError, warn
from wdrc_dsl.language.ambiguity import AmbiguitySet
from wdrc_dsl.language.problem import Block, Chain, Parameter, Variable
from wdrc_dsl.language.symbols import ModelSymbol, equality_tests, make_symbols, shaped
from wdrc_dsl.language.vector import Vector, entries

_RANGE_NAMES = {"state": "domain", "control": "bounds", "disturbance": "support"}


@dataclass
class Declaration:
    """The mutable record behind a `Model`. Its fields hold immutable values."""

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
    objectives: tuple[tuple[int, sympy.Expr, sympy.Expr | None], ...] = ()
    relations: tuple[sympy.Basic, ...] = ()
    ambiguity: AmbiguitySet | None = None
    mistakes: tuple[str, ...] = ()

    @property
    def time(self) -> ModelSymbol:
        return ModelSymbol("t", self.owner + ":time", integer=True)

    @property
    def blocks(self) -> tuple[Block, ...]:
        return self.states + self.chains + self.controls + self.disturbances + self.parameters

    def add_variable(self, role: str, name: str, size: Any, ends: Any, integer: bool) -> Any:
        """Declare a state, control or disturbance, and return its symbol or vector."""
        if size is not None and not (isinstance(size, numbers.Integral) and int(size) > 0):
            raise ModelError(
                f"the size of {role} '{name}' must be a positive integer, not {size!r}. "
                f"A range goes in {_RANGE_NAMES[role]}=(low, high)."
            )
        shape = () if size is None else (int(size),)
        symbols = self._symbols(role, name, shape, bool(integer))
        lower, upper = (-sympy.oo,) * len(symbols), (sympy.oo,) * len(symbols)
        with self._collecting(f"the {_RANGE_NAMES[role]} of '{name}'"):
            if ends is not None:
                if not isinstance(ends, tuple | list | np.ndarray) or len(ends) != 2:
                    raise ModelError(f"give a pair (low, high), not {ends!r}.")
                lower, upper = _side(ends[0], lower), _side(ends[1], upper)
        variable = Variable(name, shape, symbols, lower, upper, bool(integer))
        setattr(self, role + "s", (*getattr(self, role + "s"), variable))
        return shaped(symbols, shape)

    def add_chain(self, name: str, values: Any, transition: Any) -> sympy.Symbol:
        """Declare a Markov state, and return its symbol."""
        symbols = self._symbols("chain", name, ())
        levels, matrix = frozen([0]), frozen([[1]])
        with self._collecting(f"the Markov state '{name}'"):
            levels, matrix = _checked_chain(values, transition)
        self.chains += (Chain(name, (), symbols, levels, matrix),)
        return symbols[0]

    def add_parameter(self, name: str, value: Any) -> Any:
        """Declare a parameter, and return its symbol, vector or matrix."""
        array = _finite(value, f"parameter '{name}'")
        symbols = self._symbols("parameter", name, array.shape)
        self.parameters += (Parameter(name, array.shape, symbols, array),)
        return shaped(symbols, array.shape)

    def add_rules(self, rules: Any) -> None:
        """Record next-state expressions, one for each entry of each key."""
        if not isinstance(rules, Mapping):
            raise ModelError("dynamics takes a dict, such as {x: x + u + w}.")
        self._mention_equality_tests()
        for key, rule in rules.items():
            with self._collecting(f"the dynamics of {key}"):
                targets = self.resolve(key)
                self.rules += tuple(zip(targets, spread(rule, len(targets)), strict=True))

    def add_objective(self, sign: int, stage: Any, terminal: Any) -> None:
        """Record the stage and terminal terms; `sign` is 1 for a cost and -1 for a reward."""
        self._mention_equality_tests()
        terms: list[Any] = [sympy.S.Zero, None]
        with self._collecting("the objective"):
            terms = [scalar(stage), None if terminal is None else scalar(terminal)]
        self.objectives += ((sign, terms[0], terms[1]),)

    def add_relations(self, relations: Any) -> None:
        """Record constraints, given singly or in any nesting of sequences."""
        equality_tests.clear()
        if isinstance(relations, sympy.And):
            relations = relations.args
        if isinstance(relations, list | tuple | Vector | np.ndarray | Iterator):
            for relation in relations:
                self.add_relations(relation)
        elif isinstance(relations, sympy.Rel) and not isinstance(relations, sympy.Ne):
            self.relations += (relations,)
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
            array, old = _finite(value, f"parameter '{name}'"), parameters[name]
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

    def _symbols(
        self, role: str, name: str, shape: tuple[int, ...], integer: bool = False
    ) -> tuple[ModelSymbol, ...]:
        if not isinstance(name, str) or not name.strip():
            raise ModelError(f"a name must be text that is not empty, not {name!r}.")
        if any(block.name == name for block in self.blocks):
            self.mistakes += (f"the name '{name}' is declared twice. Rename the duplicate.",)
        return make_symbols(name, shape, f"{self.owner}:{role}", integer)

    @contextmanager
    def _collecting(self, where: str) -> Iterator[None]:
        try:
            yield
        except ModelError as error:
            self.mistakes += (f"{where}: {error}",)

    def _mention_equality_tests(self) -> None:
        tests = [test for test in equality_tests if test[0].startswith(self.owner)]
        equality_tests.clear()
        for _, name, value in tests[:1]:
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
    return tuple(np.broadcast_to(array, (count,)))


def scalar(value: Any) -> sympy.Expr:
    """Return one expression."""
    if entries(value).size != 1:
        raise ModelError(f"{value} must be a scalar. Use .sum() or @ to make one.")
    return spread(value, 1)[0]


def _side(end: Any, unbounded: tuple[sympy.Expr, ...]) -> tuple[sympy.Expr, ...]:
    if isinstance(end, list | tuple):
        end = [unbounded[0] if entry is None else entry for entry in end]
    return unbounded if end is None else spread(end, len(unbounded))


def _finite(value: Any, what: str) -> Floats:
    try:
        array = frozen(np.nan if isinstance(value, str) else value)
    except (TypeError, ValueError):
        array = frozen(np.nan)
    if array.ndim > 2 or not array.size or not np.isfinite(array).all():
        raise ModelError(f"{what} must be a finite number, vector or matrix, not {value!r}.")
    return array


def _checked_chain(values: Any, transition: Any) -> tuple[Floats, Floats]:
    levels, matrix = _finite(values, "its values"), _finite(transition, "its transition")
    if levels.ndim != 1 or len(np.unique(levels)) != len(levels):
        raise ModelError(f"its values must be a list of distinct numbers, not {values!r}.")
    if matrix.shape != (len(levels),) * 2:
        raise ModelError(f"{len(levels)} values need a square matrix, not shape {matrix.shape}.")
    bad = (matrix < 0).any(axis=1) | (abs(matrix.sum(axis=1) - 1) > 1e-8)
    if bad.any():
        row = int(np.argmax(bad))
        raise ModelError(
            f"row {row} of its transition is {matrix[row]}. "
            "Each row must be probabilities that sum to 1."
        )
    return levels, frozen(matrix / matrix.sum(axis=1, keepdims=True))
