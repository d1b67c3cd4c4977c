"""Draw disturbances from samples or from a SciPy distribution."""

from __future__ import annotations

from typing import Any

import numpy as np

from wdrc_dsl.arrays import Floats, Ints
from wdrc_dsl.errors import DataError
from wdrc_dsl.language.problem import Problem, integer_mask
from wdrc_dsl.language.resolution import sample_rows
from wdrc_dsl.language.samples import clean_samples


class Source:
    """A known law of the disturbance. A distribution of one variable serves every entry.

    The law is a set of samples, a classic SciPy distribution (with ``rvs`` and ``ppf``), or one of
    SciPy's newer random variables (with ``sample`` and ``icdf``).
    """

    def __init__(self, problem: Problem, law: Any) -> None:
        self._problem, self._law = problem, law
        self._rows: Floats | None = None
        if not _is_distribution(law):
            self._rows = sample_rows(clean_samples(law), problem.disturbances)

    def draw(self, count: int, random: np.random.Generator) -> Floats:
        """Return `count` independent rows."""
        if self._rows is None:
            rows = self._draw_rows(count, random)
        else:
            rows = self._rows[random.integers(len(self._rows), size=count)]
        self._require_integers(rows)
        return rows

    def representative_rows(self, count: int, random: np.random.Generator) -> Floats:
        """Return rows that represent the law: its own samples, even quantiles, or else draws."""
        if self._rows is not None:
            return self._rows
        quantile = getattr(self._law, "ppf", None)
        if quantile is None:
            quantile = getattr(self._law, "icdf", None)
        if quantile is None or np.ndim(quantile(0.5)) > 0:
            return self.draw(count, random)
        # Each entry takes the same quantiles in an order of its own: a Latin hypercube.
        quantiles = quantile((np.arange(count) + 0.5) / count)
        return np.column_stack([random.permutation(quantiles) for _ in self._problem.w])

    def _draw_rows(self, count: int, random: np.random.Generator) -> Floats:
        """Return draws from the distribution, with one column for each entry."""
        size = len(self._problem.w)
        values = self._call_scipy(count, random)
        if values.size == count and size > 1:
            others = [self._call_scipy(count, random) for _ in range(size - 1)]
            values = np.column_stack([values, *others])
        if values.size != count * size:
            raise DataError(
                f"the distribution has {values.size // count} entries, but the disturbance "
                f"({', '.join(map(str, self._problem.w))}) has {size}."
            )
        return values.reshape(count, size)

    def _call_scipy(self, count: int, random: np.random.Generator) -> Floats:
        if hasattr(self._law, "rvs"):
            return np.asarray(self._law.rvs(size=count, random_state=random), dtype=float)
        return np.asarray(self._law.sample(count, rng=random), dtype=float)

    def _require_integers(self, rows: Floats) -> None:
        fractional = integer_mask(self._problem.disturbances) & (rows % 1 != 0)
        if fractional.any():
            _, column = np.argwhere(fractional)[0]
            raise DataError(f"'{self._problem.w[column]}' is an integer, but its draws are not.")


def draw_indices(weights: Floats, random: np.random.Generator) -> Ints:
    """Draw one index for each row of probabilities, by inverting its distribution function."""
    cumulative = weights.cumsum(axis=1)
    levels = random.random((len(weights), 1)) * cumulative[:, -1:]
    return (cumulative <= levels).sum(axis=1)


def _is_distribution(law: Any) -> bool:
    if hasattr(law, "columns"):  # a table has an attribute for each column, whatever its name
        return False
    return hasattr(law, "rvs") or hasattr(law, "icdf")
