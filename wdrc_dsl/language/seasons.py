"""Several ambiguity sets, of which an expression `by` selects one at each time and state."""

from __future__ import annotations

import math
import numbers
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
import sympy
from sympy.logic.boolalg import Boolean

from wdrc_dsl.arrays import Floats, Ints
from wdrc_dsl.errors import ModelError
from wdrc_dsl.language.ambiguity import AmbiguitySet, checked_set
from wdrc_dsl.language.dense import number

#: Sets as the user gives them, by the value of `by`.
Sets = Sequence[AmbiguitySet] | Mapping[Any, AmbiguitySet]

#: A value of `by` matches a key if they differ by at most this share of the largest key.
_KEY_TOLERANCE = 1e-12
#: The index that stands for no set.
NO_SET = -1
#: A message lists at most so many keys.
_MOST_KEYS_SHOWN = 12
#: So many expressions are remembered, since most resolve alike under all the sets but one.
_CACHED_EXPRESSIONS = 4096


@dataclass(frozen=True, eq=False)
class Seasons:
    """Sets as declared: ``sets[indices[i]]`` applies where `by` has the value ``keys[i]``.

    A set that stands at several keys is listed once.
    """

    by: sympy.Expr
    keys: tuple[float, ...]
    indices: tuple[int, ...]
    sets: tuple[AmbiguitySet, ...]

    def keys_of(self, index: int) -> list[float]:
        """Return the values of `by` at which one of the `sets` applies."""
        return [key for key, own in zip(self.keys, self.indices, strict=True) if own == index]

    def label(self, index: int) -> str:
        """Return where one of the `sets` applies, as in ``month = 0, 1, 11``."""
        return f"{self.by} = {listed_keys(self.keys_of(index))}"

    @cached_property
    def indicators(self) -> tuple[sympy.Expr, ...]:
        """For each set, an expression that is 1 where it applies, and 0 elsewhere."""
        conditions = [
            sympy.Or(*map(self._has_value, self.keys_of(index))) for index in range(len(self.sets))
        ]
        return tuple(sympy.Piecewise((1, condition), (0, True)) for condition in conditions)

    def resolve_indicators(self, index: int, expression: sympy.Expr) -> sympy.Expr:
        """Return an expression with the values that the `indicators` have where one set applies."""
        used = _piecewise_parts(expression).intersection(self.indicators)
        if not used:
            return expression
        if isinstance(expression, sympy.Max):  # Sympy would compare each pair of arguments.
            arguments = (self.resolve_indicators(index, part) for part in expression.args)
            return sympy.Max(*dict.fromkeys(arguments), evaluate=False)
        ones = used & {self.indicators[index]}
        return _with_constants(expression, ones, used - ones)

    def place_of(self, value: float) -> int:
        """Return the place among the keys of a value of `by`, or `NO_SET`."""
        gaps = np.abs(np.array(self.keys) - value)
        nearest = int(gaps.argmin())
        return nearest if gaps[nearest] <= self._tolerance else NO_SET

    def for_each_key(self, given: Any, what: str) -> list[Any]:
        """Return the item for each key from a list or dict like the sets, or None if it has none.

        An error calls the items `what`.
        """
        items: list[Any] = [None] * len(self.keys)
        for key, item in (by_key(given) or {}).items():
            place = self.place_of(key)
            if place == NO_SET:
                raise ModelError(
                    f"there is {what} for {self.by} = {key:.12g}, which has no ambiguity set. "
                    f"There are sets for {listed_keys(self.keys)}."
                )
            items[place] = item
        return items

    @cached_property
    def _tolerance(self) -> float:
        return _KEY_TOLERANCE * max(map(abs, self.keys))

    def _has_value(self, key: float) -> sympy.Basic:
        return sympy.And(self.by >= key - self._tolerance, self.by <= key + self._tolerance)


@dataclass(frozen=True, eq=False)
class Selector:
    """Evaluates `by` at rows of the `coordinates`. It remembers each result, as sympy is slow."""

    seasons: Seasons
    time: sympy.Symbol
    coordinates: tuple[sympy.Symbol, ...]
    parameter_values: Mapping[sympy.Symbol, float]
    _known: dict[tuple[float, ...], int] = field(default_factory=dict)

    @cached_property
    def uses_time(self) -> bool:
        """Whether the set may change with the time."""
        return self.time in self.seasons.by.free_symbols

    @cached_property
    def columns(self) -> list[int]:
        """The places among the coordinates of the states that the set may change with."""
        used = self.seasons.by.free_symbols
        return [column for column, symbol in enumerate(self.coordinates) if symbol in used]

    def indices(self, time: int, points: Floats) -> Ints:
        """Return the index of the set at each point, or `NO_SET`."""
        places = self.places(time, points)
        return np.where(places == NO_SET, NO_SET, np.take(self.seasons.indices, places))

    def places(self, time: int, points: Floats) -> Ints:
        """Return the place among the keys of the value of `by` at each point, or `NO_SET`."""
        if not self.columns:
            return np.full(len(points), self._place(time, ()))
        if len(self.columns) == 1:  # NumPy finds distinct numbers far faster than distinct rows.
            values, inverse = np.unique(points[:, self.columns[0]], return_inverse=True)
            distinct = values[:, None]
        else:
            distinct, inverse = np.unique(points[:, self.columns], axis=0, return_inverse=True)
        found = [self._place(time, row) for row in distinct.tolist()]
        return np.array(found, dtype=np.int64)[inverse.ravel()]

    def value(self, time: int, states: Sequence[float]) -> float:
        """Return the value of `by`, or NaN. The `states` are those in `columns`."""
        known = {self.time: sympy.Integer(time), **self._parameters}
        for column, state in zip(self.columns, states, strict=True):
            known[self.coordinates[column]] = number(state)
        try:
            return float(self.seasons.by.xreplace(known).doit())
        except (TypeError, ValueError, ZeroDivisionError, ModelError):
            return math.nan

    def no_set_error(self, time: int, point: Floats, where: str) -> ModelError:
        """Return the error for a point that has no set. `where` names the point and the stage."""
        value, seasons = self.value(time, point[self.columns].tolist()), self.seasons
        outcome = "has no value" if math.isnan(value) else f"is {value:.12g}"
        return ModelError(
            f"there is no ambiguity set at {where}, where by={seasons.by} {outcome}. There are "
            f"sets for {listed_keys(seasons.keys)}. Add one, or change `by`."
        )

    def _place(self, time: int, states: Sequence[float]) -> int:
        key = (time if self.uses_time else 0, *states)
        if key not in self._known:
            self._known[key] = self.seasons.place_of(self.value(time, states))
        return self._known[key]

    @cached_property
    def _parameters(self) -> dict[sympy.Symbol, sympy.Expr]:
        values, used = self.parameter_values, self.seasons.by.free_symbols
        return {symbol: number(values[symbol]) for symbol in used if symbol in values}


def checked_ambiguity(given: Any, by: Any) -> AmbiguitySet | Seasons:
    """Return the arguments of `Model.ambiguity` as one set, or as sets with their `by`."""
    if by is None:
        if _holds_sets(given):
            raise ModelError(
                "several ambiguity sets need `by`, which says where each applies: for example "
                "by=model.time % 12, or a Markov or integer state."
            )
        return checked_set(given)
    keyed = by_key(given)
    if not keyed:
        raise ModelError(
            "with `by`, give a list of ambiguity sets indexed by its value, or a dict keyed by "
            f"it, not {'an empty one' if keyed == {} else type(given).__name__}."
        )
    sets = {id(member): checked_set(member) for member in keyed.values()}
    places = {identity: index for index, identity in enumerate(sets)}
    indices = tuple(places[id(member)] for member in keyed.values())
    return Seasons(_expression(by), tuple(keyed), indices, tuple(sets.values()))


def by_key(given: Any) -> dict[float, Any] | None:
    """Return the items of a list or a dict by their keys, and None for anything else."""
    if hasattr(given, "items"):
        for key, _ in given.items():
            if not (isinstance(key, numbers.Real | np.bool_) and math.isfinite(key)):
                raise ModelError(f"the keys must be the numbers that `by` can equal, not {key!r}.")
        return {float(key): item for key, item in given.items()}
    if isinstance(given, list | tuple | np.ndarray):
        return {float(key): item for key, item in enumerate(given)}
    return None


def sets_of(ambiguity: AmbiguitySet | Seasons | None) -> tuple[AmbiguitySet, ...]:
    """Return the distinct sets of a declaration."""
    if isinstance(ambiguity, Seasons):
        return ambiguity.sets
    return () if ambiguity is None else (ambiguity,)


def listed_keys(keys: Sequence[float]) -> str:
    """Return keys as text, with the middle of a long list left out."""
    words = [f"{key:.12g}" for key in keys]
    if len(words) > _MOST_KEYS_SHOWN:
        words = [*words[:3], "...", words[-1]]
    return ", ".join(words)


@lru_cache(maxsize=_CACHED_EXPRESSIONS)
def _piecewise_parts(expression: sympy.Expr) -> frozenset[sympy.Expr]:
    return frozenset(expression.atoms(sympy.Piecewise))


@lru_cache(maxsize=_CACHED_EXPRESSIONS)
def _with_constants(
    expression: sympy.Expr, ones: frozenset[sympy.Expr], zeros: frozenset[sympy.Expr]
) -> sympy.Expr:
    """Return an expression with some of its parts replaced by 1, and others by 0."""
    constants = dict.fromkeys(ones, sympy.S.One) | dict.fromkeys(zeros, sympy.S.Zero)
    return expression.xreplace(constants)


def _holds_sets(given: Any) -> bool:
    items: Iterable[Any] = ()
    if isinstance(given, Mapping):
        items = given.values()
    elif isinstance(given, list | tuple):
        items = given
    return any(isinstance(item, AmbiguitySet) for item in items)


def _expression(by: Any) -> sympy.Expr:
    """Return `by` as an expression. A condition is 1 where it holds, and 0 elsewhere."""
    if isinstance(by, sympy.Expr):
        return by
    if isinstance(by, Boolean):
        return sympy.Piecewise((1, by), (0, True))
    if isinstance(by, numbers.Real) and not isinstance(by, bool):
        return number(float(by))
    if isinstance(by, bool):
        raise ModelError(f"`by` is just {by}. To compare two expressions, write sympy.Eq(a, b).")
    raise ModelError(
        "`by` must be one expression of model.time and of Markov or integer states, such as "
        f"model.time % 12 or the symbol that model.state returns, not {by!r}."
    )
