"""Resolve an ambiguity set against a model's disturbances and parameters."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np
import sympy

from wdrc_dsl.arrays import Floats, frozen
from wdrc_dsl.errors import DataError, ModelError
from wdrc_dsl.language.ambiguity import AmbiguitySet, Empirical, Transport
from wdrc_dsl.language.declaration import scalar
from wdrc_dsl.language.lookup import require_entries
from wdrc_dsl.language.noise import Distance, Noise
from wdrc_dsl.language.problem import Problem, Variable, flatten, integer_mask
from wdrc_dsl.language.samples import Samples, arrange_samples
from wdrc_dsl.language.seasons import Seasons
from wdrc_dsl.language.symbols import make_symbols, shaped


def resolve_number(expression: Any, values: Mapping[sympy.Symbol, float]) -> float:
    """Return the value of an expression in the parameters, or NaN if it has none."""
    if isinstance(expression, sympy.Expr) and not expression.is_Number:
        known = {s: sympy.Float(values[s]) for s in expression.free_symbols if s in values}
        expression = expression.xreplace(known).doit()
        require_entries(expression)
    try:
        return float(expression)
    except TypeError:
        return math.nan


def sample_layout(disturbances: Sequence[Variable]) -> dict[str, list[str]]:
    """Return the names of each disturbance's entries."""
    return {block.name: [symbol.name for symbol in block.symbols] for block in disturbances}


def sample_rows(samples: Samples, disturbances: Sequence[Variable]) -> Floats:
    """Return the samples as an (N, d) array in the order of the disturbances."""
    return frozen(arrange_samples(samples, sample_layout(disturbances)))


def resolve_noises(
    ambiguity: AmbiguitySet | Seasons | None,
    disturbances: Sequence[Variable],
    support: Floats,
    values: Mapping[sympy.Symbol, float],
) -> tuple[Noise, ...]:
    """Return the `Noise` of each distinct set. An error says which of several sets is at fault."""
    if not isinstance(ambiguity, Seasons):
        return (resolve_noise(ambiguity, disturbances, support, values),)
    noises = []
    for index, member in enumerate(ambiguity.sets):
        with naming_set(ambiguity, index):
            noises.append(resolve_noise(member, disturbances, support, values))
    return tuple(noises)


def require_samples_in_support(problem: Problem) -> None:
    """Refuse samples beyond the support, in any of a problem's sets."""
    for index, noise in enumerate(problem.noises):
        with naming_set(problem.seasons, index):
            require_in_support(noise.rows, problem.disturbances, problem.support)


@contextmanager
def naming_set(seasons: Seasons | None, index: int) -> Iterator[None]:
    """Start the message of an error with the set that it is about, if there are several."""
    try:
        yield
    except (DataError, ModelError) as error:
        if seasons is None:
            raise
        raise type(error)(f"in the set for {seasons.label(index)}: {error}") from None


def resolve_noise(
    ambiguity: AmbiguitySet | None,
    disturbances: Sequence[Variable],
    support: Floats,
    values: Mapping[sympy.Symbol, float],
) -> Noise:
    """Return the `Noise` of a model; without a disturbance it is one empty sample."""
    if ambiguity is None:
        nothing = frozen(np.zeros((1, 0)))
        return Noise(nothing, nothing, frozen([1]))
    rows = sample_rows(ambiguity.samples, disturbances)
    _require_integers(rows, disturbances)
    if not isinstance(ambiguity, Empirical):  # test data may lie anywhere; a solve checks them
        require_in_support(rows, disturbances, support)
    noise = ambiguity._resolve(rows, resolve_number(ambiguity._size(), values))
    if not isinstance(ambiguity, Transport):
        return noise
    if isinstance(ambiguity.metric, str):
        return replace(noise, p=ambiguity.p, metric=ambiguity.metric)
    distance = symbolic_distance(ambiguity.metric, rows.shape[1], values)
    return replace(noise, p=ambiguity.p, metric=distance)


def _require_integers(rows: Floats, disturbances: Sequence[Variable]) -> None:
    """Refuse fractional samples of an integer disturbance."""
    symbols = flatten(disturbances)
    fractional = integer_mask(disturbances) & (rows != np.round(rows))
    if fractional.any():
        row, column = np.argwhere(fractional)[0]
        raise DataError(
            f"row {row} of the samples has {symbols[column]} = {rows[row, column]:g}, "
            "but that disturbance is an integer."
        )


def require_in_support(rows: Floats, disturbances: Sequence[Variable], support: Floats) -> None:
    """Refuse samples beyond the support."""
    symbols = flatten(disturbances)
    lower, upper = support
    outside = (rows < lower) | (rows > upper)
    if outside.any():
        row, column = np.argwhere(outside)[0]
        low, high = support[:, column]
        raise DataError(
            f"row {row} of the samples has {symbols[column]} = {rows[row, column]:.10g}, outside "
            f"its support ({low:g}, {high:g}). Widen the support or correct the sample "
            "(rows count from 0)."
        )


def symbolic_distance(
    metric: Callable[[Any, Any], Any], size: int, values: Mapping[sympy.Symbol, float]
) -> Distance:
    """Call the user's metric on two symbolic points: scalars if they serve, else vectors."""
    failure: Exception | None = None
    shapes: list[tuple[int, ...]] = [(), (1,)] if size == 1 else [(size,)]
    for shape in shapes:
        first, second = (make_symbols(name, shape, "metric") for name in "ab")
        try:
            expression = scalar(metric(shaped(first, shape), shaped(second, shape)))
        except (TypeError, IndexError, AttributeError, ValueError, ModelError) as error:
            if failure is None:
                failure = error
            continue
        unknown = expression.free_symbols - {*first, *second, *values}
        if unknown:
            symbol = min(unknown, key=str)
            raise ModelError(f"the metric uses '{symbol}'. It may use its points and parameters.")
        return Distance(first, second, expression)
    raise ModelError(
        f"the metric must take two symbolic points and return a sympy expression: {failure}"
    ) from failure
