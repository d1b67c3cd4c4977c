"""Draw disturbances from samples or from a SciPy distribution."""

from __future__ import annotations

import numbers
from collections.abc import Mapping
from typing import Any

import numpy as np

from wdrc_dsl.arrays import Floats, Ints
from wdrc_dsl.errors import DataError
from wdrc_dsl.language.problem import Problem, integer_mask
from wdrc_dsl.language.resolution import sample_rows
from wdrc_dsl.language.samples import clean_samples
from wdrc_dsl.language.seasons import NO_SET


class Source:
    """A known law of the disturbance. A distribution of one variable serves every entry.

    The law is a set of samples, or a SciPy distribution as for `_Distribution`.
    """

    def __init__(self, problem: Problem, law: Any) -> None:
        self._problem = problem
        self._law: _Distribution | Floats
        if _is_distribution(law):
            self._law = _Distribution(law)
            if self._law.size not in (1, len(problem.w)):
                raise DataError(
                    f"the distribution has {self._law.size} entries, but the disturbance "
                    f"({', '.join(map(str, problem.w))}) has {len(problem.w)}."
                )
        else:
            self._law = sample_rows(clean_samples(law), problem.disturbances)

    @property
    def has_quantiles(self) -> bool:
        """Whether the law is a distribution with a quantile function for each entry."""
        return isinstance(self._law, _Distribution) and self._law.has_quantiles

    def draw(self, count: int, random: np.random.Generator) -> Floats:
        """Return `count` independent rows."""
        if isinstance(self._law, _Distribution):
            copies = len(self._problem.w) // self._law.size
            rows = np.hstack([self._law.draw(count, random) for _ in range(copies)])
        else:
            rows = self._law[random.integers(len(self._law), size=count)]
        return self._checked(rows)

    def representative_rows(self, count: int, random: np.random.Generator) -> Floats:
        """Return rows that represent the law: its own samples, even quantiles, or else draws."""
        if not isinstance(self._law, _Distribution):
            return self._law
        if not self._law.has_quantiles:
            return self.draw(count, random)
        quantiles = self._law.quantiles((np.arange(count) + 0.5) / count)
        columns = np.broadcast_to(quantiles, (count, len(self._problem.w))).T
        # Each entry takes its quantiles in an order of its own: a Latin hypercube.
        return self._checked(np.column_stack([random.permutation(column) for column in columns]))

    def _checked(self, rows: Floats) -> Floats:
        """Return the rows, if they are values that the disturbance can take."""
        if not np.isfinite(rows).all():
            _, column = np.argwhere(~np.isfinite(rows))[0]
            raise DataError(
                f"the draws of '{self._problem.w[column]}' are not finite. "
                "Check the distribution's parameters."
            )
        fractional = integer_mask(self._problem.disturbances) & (rows % 1 != 0)
        if fractional.any():
            _, column = np.argwhere(fractional)[0]
            raise DataError(f"'{self._problem.w[column]}' is an integer, but its draws are not.")
        return rows


class _Distribution:
    """One interface to SciPy's kinds of distribution. A draw is a row of `size` entries.

    A classic distribution has ``rvs`` and ``ppf``, and a newer random variable has ``sample`` and
    ``icdf``. If their parameters are arrays, they have an independent entry for each element. A
    multivariate distribution has ``rvs`` alone.
    """

    def __init__(self, law: Any) -> None:
        self._law = law
        self.has_quantiles = hasattr(law, "ppf") or hasattr(law, "icdf")
        try:
            self._shape = np.shape(self._quantile(0.5)) if self.has_quantiles else ()
            # A trial draw has its own generator, and leaves the user's as it is.
            self.size = self.draw(1, np.random.default_rng(0)).size
        except (TypeError, ValueError) as error:
            raise DataError(
                "cannot draw from the distribution. Give it valid parameters, as in "
                f"scipy.stats.norm(0, 1). SciPy says: {error}"
            ) from error

    def draw(self, count: int, random: np.random.Generator) -> Floats:
        """Return `count` independent rows."""
        if hasattr(self._law, "rvs"):
            # With arrays as parameters, `size` is the shape of the whole result.
            size = (count, *self._shape) if self._shape else count
            values = self._law.rvs(size=size, random_state=random)
        else:
            values = self._law.sample(count, rng=random)
        if isinstance(values, tuple):  # one array for each entry
            values = np.column_stack(values)
        return np.asarray(values, dtype=float).reshape(count, -1)

    def quantiles(self, levels: Floats) -> Floats:
        """Return a row of quantiles for each level."""
        by_row = levels.reshape(-1, *(1 for _ in self._shape))
        return np.asarray(self._quantile(by_row), dtype=float).reshape(len(levels), -1)

    def _quantile(self, levels: float | Floats) -> Floats:
        return self._law.ppf(levels) if hasattr(self._law, "ppf") else self._law.icdf(levels)


def laws_by_key(problem: Problem, given: Any) -> list[Any] | None:
    """Return the law for each key of the sets, if `given` is a list or dict of laws like them.

    A key without a law has None. A list of numbers or of rows is one law: a set of samples.
    """
    seasons = problem.seasons
    if seasons is None:
        return None
    if isinstance(given, Mapping):
        is_several = all(isinstance(key, numbers.Real) for key in given)
    elif isinstance(given, list | tuple):
        is_several = not all(_is_row(item, len(problem.w)) for item in given)
        if not is_several and len(problem.w) == 1 and any(map(np.ndim, given)):
            raise DataError(
                "a list of lists of one number may be the rows of one sample, or a sample for "
                f"each value of {seasons.by}. Give an array for the first, or else a dict."
            )
    else:
        is_several = False
    return seasons.for_each_key(given, "a distribution") if is_several else None


def _is_row(item: Any, entries: int) -> bool:
    """Return whether an item of a list is one sample of a disturbance with so many entries."""
    if isinstance(item, numbers.Real):
        return True
    is_sequence = isinstance(item, list | tuple | np.ndarray)
    return is_sequence and len(item) == entries and all(isinstance(x, numbers.Real) for x in item)


def draw_by_key(
    problem: Problem,
    sources: list[Source | None],
    time: int,
    points: Floats,
    random: np.random.Generator,
) -> Floats:
    """Draw for each point from the source at the place of its key."""
    assert problem.selector is not None
    places, seasons = problem.selector.places(time, points), problem.selector.seasons
    draws = np.empty((len(points), len(problem.w)))
    for place in np.unique(places).tolist():
        rows = np.flatnonzero(places == place)
        source = None if place == NO_SET else sources[place]
        if source is None:
            point = points[rows[0]]
            value = problem.selector.value(time, point[problem.selector.columns].tolist())
            raise DataError(
                f"noise has no distribution for {seasons.by} = {value:.12g}, which a path meets at "
                f"{problem.where(point, time)}. Add one."
            )
        draws[rows] = source.draw(len(rows), random)
    return draws


def draw_indices(weights: Floats, random: np.random.Generator) -> Ints:
    """Draw one index for each row of probabilities, by inverting its distribution function."""
    cumulative = weights.cumsum(axis=1)
    levels = random.random((len(weights), 1)) * cumulative[:, -1:]
    return (cumulative <= levels).sum(axis=1)


def _is_distribution(law: Any) -> bool:
    if hasattr(law, "columns"):  # a table has an attribute for each column, whatever its name
        return False
    return hasattr(law, "rvs") or hasattr(law, "icdf")
