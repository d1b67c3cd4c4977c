"""The frozen problem: what a checked declaration means, and all that a route may read.

Routes work on flat arrays. A row of `points` holds the entries of the states in declaration
order, then the value of each Markov state. Controls and disturbances are flattened likewise.
"""

from __future__ import annotations

from collections import ChainMap
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import sympy

from wdrc_dsl.arrays import Bools, Floats
from wdrc_dsl.language.noise import Distance as Distance
from wdrc_dsl.language.sets import SetsOfProblem


@dataclass(frozen=True, eq=False)
class Block:
    """A declared name with its symbols in row order; `shape` is ``()`` for a scalar."""

    name: str
    shape: tuple[int, ...]
    symbols: tuple[sympy.Symbol, ...]


@dataclass(frozen=True, eq=False)
class Variable(Block):
    """A state, control or disturbance, with the domain, bounds or support of each entry."""

    lower: tuple[sympy.Expr, ...]
    upper: tuple[sympy.Expr, ...]
    integer: bool


@dataclass(frozen=True, eq=False)
class Chain(Block):
    """A Markov state: ``transition[i, j]`` is the chance of ``values[j]`` after ``values[i]``."""

    values: Floats
    transition: Floats


@dataclass(frozen=True, eq=False)
class Parameter(Block):
    """A parameter and its current value."""

    value: Floats


class ParameterValues(dict[sympy.Symbol, float]):
    """The value of each entry of the parameters. The compiler keeps its `tables` of them here."""

    def __init__(self) -> None:
        super().__init__()
        self.tables: dict[sympy.Basic, Any] = {}


@dataclass(frozen=True, eq=False)
class Constraint:
    """The condition ``residual <= 0``, or ``residual == 0`` for an equality.

    A robust constraint holds on the whole support. `source` is the relation as the user wrote it.
    """

    residual: sympy.Expr
    equality: bool
    robust: bool
    source: sympy.Basic


@dataclass(frozen=True, eq=False)
class Stop:
    """In a stage where `when` holds, `value` replaces the stage term and all that follows."""

    when: sympy.Basic
    value: sympy.Expr


@dataclass(frozen=True, eq=False)
class Gate:
    """Where the cost to go is added, in a problem that `language.stops` has restated.

    `continues` has one condition, or one for each next regime. The loss may jump where one of the
    `rules` changes. `declared` is the problem as the user wrote it.
    """

    declared: Problem
    continues: tuple[sympy.Basic, ...]
    rules: tuple[sympy.Basic, ...]

    def uses(self, symbols: Sequence[sympy.Symbol]) -> bool:
        """Return whether any of the symbols has a part in deciding whether the process stops."""
        return any(not rule.free_symbols.isdisjoint(symbols) for rule in self.rules)


@dataclass(frozen=True, eq=False)
class Problem(SetsOfProblem):
    """A checked model.

    `stage_term` and `terminal` are as the user wrote them; times `sign` they are costs. `dynamics`
    has one expression for each entry of `x`. Boxes are (2, n) arrays of lower and upper ends,
    infinite where a side is open.
    """

    name: str
    discount: float
    horizon: int | None
    time: sympy.Symbol
    states: tuple[Variable, ...]
    chains: tuple[Chain, ...]
    controls: tuple[Variable, ...]
    disturbances: tuple[Variable, ...]
    parameters: tuple[Parameter, ...]
    dynamics: tuple[sympy.Expr, ...]
    sign: int
    stage_term: sympy.Expr
    terminal: sympy.Expr
    constraints: tuple[Constraint, ...]
    domain: Floats
    support: Floats
    #: As in `Declaration`. It is kept here to be saved with a solution.
    spare_parameters: frozenset[str] = frozenset()
    #: The controls that are chosen after the disturbance, and the constraints that use them.
    recourse: tuple[Variable, ...] = ()
    recourse_constraints: tuple[Constraint, ...] = ()
    #: The first of these that holds applies.
    stops: tuple[Stop, ...] = ()
    #: Whether the objective is the long-run average a stage. The discount is then 1.
    average: bool = False
    #: This takes the place of `stops` once a route has restated them.
    gate: Gate | None = None

    @property
    def declared(self) -> Problem:
        """The problem with its rules for stopping as the user wrote them."""
        return self if self.gate is None else self.gate.declared

    @property
    def continues(self) -> tuple[sympy.Basic, ...]:
        """The conditions of the `gate`, or none if the cost to go is always added."""
        return () if self.gate is None else self.gate.continues

    @cached_property
    def x(self) -> tuple[sympy.Symbol, ...]:
        """The entries of the states, without the Markov states."""
        return flatten(self.states)

    @cached_property
    def coordinates(self) -> tuple[sympy.Symbol, ...]:
        """The columns of a row of `points`: `x`, then the Markov states."""
        return self.x + flatten(self.chains)

    @cached_property
    def u(self) -> tuple[sympy.Symbol, ...]:
        """The entries of the controls."""
        return flatten(self.controls)

    @cached_property
    def w(self) -> tuple[sympy.Symbol, ...]:
        """The entries of the disturbances."""
        return flatten(self.disturbances)

    @cached_property
    def r(self) -> tuple[sympy.Symbol, ...]:
        """The entries of the recourse."""
        return flatten(self.recourse)

    @cached_property
    def recourse_bounds(self) -> tuple[tuple[sympy.Expr, sympy.Expr], ...]:
        """The lower and upper bound of each entry of `r`."""
        return _bounds(self.recourse)

    @cached_property
    def bounds(self) -> tuple[tuple[sympy.Expr, sympy.Expr], ...]:
        """The lower and upper bound of each entry of `u`."""
        return _bounds(self.controls)

    @cached_property
    def parameter_values(self) -> dict[sympy.Symbol, float]:
        """The value of every entry of every parameter."""
        return values_of(self.parameters)

    @cached_property
    def stage_parts(self) -> tuple[sympy.Expr, ...]:
        """All the expressions of one stage: rules, objective, residuals, bounds and stops."""
        ends = (end for pair in self.bounds + self.recourse_bounds for end in pair)
        residuals = (c.residual for c in self.constraints + self.recourse_constraints)
        stops = (part for stop in self.stops for part in (stop.when, stop.value))
        return (*self.dynamics, self.stage_term, *residuals, *ends, *stops, *self.continues)

    @cached_property
    def stage_symbols(self) -> tuple[sympy.Symbol, ...]:
        """The symbols that one stage uses, sorted by name."""
        used = set().union(*(part.free_symbols for part in self.stage_parts))
        return tuple(sorted(used, key=lambda symbol: (symbol.name, symbol.owner)))

    @cached_property
    def varies_in_time(self) -> bool:
        """Whether the stage problem depends on `time`."""
        if self.selector is not None and self.selector.uses_time:
            return True
        return self.horizon is not None and self.time in self.stage_symbols

    @property
    def distinct_times(self) -> range:
        """The times at which a stage's expressions may differ: all of them, or just the first."""
        if self.horizon is not None and self.time in self.stage_symbols:
            return range(self.horizon)
        return range(1)

    def where(self, point: Floats, time: int) -> str:
        """Return a state as text, with the time if that matters."""
        state = describe(self.coordinates, point)
        return f"{state}, t = {time}" if self.varies_in_time else state

    def with_set(self, index: int) -> Problem:
        """Return the problem in which one of the sets applies at all times and states."""
        if self.selector is None:
            return self
        alone = replace(self, sets=(self.sets[index],), noises=(self.noises[index],), selector=None)
        # A route may have switched constraints, and margins in the stage term, by the indicators.
        resolved = partial(self.selector.seasons.resolve_indicators, index)
        constraints = [replace(c, residual=resolved(c.residual)) for c in self.constraints]
        kept = [c for c in constraints if c.equality or not c.residual.is_Number or c.residual > 0]
        return replace(alone, constraints=tuple(kept), stage_term=resolved(self.stage_term))

    def _state_and_stage(self, point: Floats, time: int) -> str:
        state = describe(self.coordinates, point)
        return state if self.horizon is None else f"{state}, stage {time}"

    @property
    def has_robust_constraints(self) -> bool:
        """Whether some constraint uses a disturbance."""
        return any(constraint.robust for constraint in self.constraints)

    def constants(self, time: int = 0) -> ChainMap[sympy.Symbol, float]:
        """Return the values of the time and of the parameters, without copying the latter."""
        return ChainMap({self.time: float(time)}, self.parameter_values)


def flatten(blocks: Iterable[Block]) -> tuple[sympy.Symbol, ...]:
    """Return the symbols of several blocks, in order."""
    return tuple(symbol for block in blocks for symbol in block.symbols)


def _bounds(variables: Iterable[Variable]) -> tuple[tuple[sympy.Expr, sympy.Expr], ...]:
    return tuple(pair for v in variables for pair in zip(v.lower, v.upper, strict=True))


def regime_transition(chains: Iterable[Chain]) -> Floats:
    """Return the transition matrix between regimes: the combinations of the Markov states."""
    matrix: Floats = np.ones((1, 1))
    for chain in chains:
        matrix = np.kron(matrix, chain.transition)
    return matrix


def values_of(parameters: Iterable[Parameter]) -> dict[sympy.Symbol, float]:
    """Return the value of each symbol of the parameters."""
    values = ParameterValues()
    for parameter in parameters:
        values.update(zip(parameter.symbols, parameter.value.ravel().tolist(), strict=True))
    return values


def known_tables(constants: Mapping[sympy.Symbol, float]) -> dict[sympy.Basic, Any]:
    """Return the store of the tables that have been computed from some constants."""
    parameters = constants.maps[-1] if isinstance(constants, ChainMap) else constants
    return parameters.tables if isinstance(parameters, ParameterValues) else {}


def integer_mask(variables: Iterable[Variable]) -> Bools:
    """Return, for each entry of the variables, whether it is an integer."""
    return np.array(
        [variable.integer for variable in variables for _ in variable.symbols], dtype=bool
    )


def by_name(blocks: Iterable[Block], flat: Floats) -> Mapping[str, Floats]:
    """Split the last axis of `flat` into one array a block; a scalar block loses that axis."""
    parts, start = {}, 0
    for block in blocks:
        stop = start + len(block.symbols)
        parts[block.name] = flat[..., start:stop] if block.shape else flat[..., start]
        start = stop
    return parts


def describe(symbols: Sequence[sympy.Symbol], values: Iterable[float]) -> str:
    """Return a point as text in the user's names, such as ``x = 1, y[0] = 0.5``."""
    pairs = [f"{symbol} = {value:.10g}" for symbol, value in zip(symbols, values, strict=True)]
    if not pairs:
        return "the only state"
    return ", ".join(pairs)
