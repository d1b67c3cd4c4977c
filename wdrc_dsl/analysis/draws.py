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
    """A known law of the disturbance. A distribution of one variable serves every entry."""

    def __init__(self, problem: Problem, law: Any) -> None:
        self._problem, self._law = problem, law
        self._rows: Floats | None = None
        if hasattr(law, "columns") or not (hasattr(law, "rvs") or hasattr(law, "icdf")):
            self._rows = sample_rows(clean_samples(law), problem.disturbances)

    def draw(self, count: int, random: np.random.Generator) -> Floats:
        """Return `count` independent rows."""
        size = len(self._problem.w)
        if self._rows is not None:
            return self._checked(self._rows[random.integers(len(self._rows), size=count)])
        values = self._raw(count, random)
        if values.size == count and size > 1:
            values = np.column_stack([values, *(self._raw(count, random) for _ in range(size - 1))])
        if values.size != count * size:
            raise DataError(
                f"the distribution has {values.size // count} entries, but the disturbance "
                f"({', '.join(map(str, self._problem.w))}) has {size}."
            )
        return self._checked(values.reshape(count, size))

    def stand_in(self, count: int, random: np.random.Generator) -> Floats:
        """Return rows that represent the law: its own samples, even quantiles, or else draws."""
        if self._rows is not None:
            return self._rows
        quantile = getattr(self._law, "ppf", None) or getattr(self._law, "icdf", None)
        if quantile is None or np.ndim(quantile(0.5)):
            return self.draw(count, random)
        levels = quantile((np.arange(count) + 0.5) / count)
        return np.column_stack([random.permutation(levels) for _ in self._problem.w])

    def _raw(self, count: int, random: np.random.Generator) -> Floats:
        if hasattr(self._law, "rvs"):
            return np.asarray(self._law.rvs(size=count, random_state=random), dtype=float)
        return np.asarray(self._law.sample(count, rng=random), dtype=float)

    def _checked(self, rows: Floats) -> Floats:
        for _, column in np.argwhere(integer_mask(self._problem.disturbances) & (rows % 1 != 0)):
            raise DataError(f"'{self._problem.w[column]}' is an integer, but its draws are not.")
        return rows


def pick(weights: Floats, random: np.random.Generator) -> Ints:
    """Return one index for each row of probabilities."""
    totals = weights.cumsum(axis=1)
    return (totals <= random.random((len(weights), 1)) * totals[:, -1:]).sum(axis=1)
