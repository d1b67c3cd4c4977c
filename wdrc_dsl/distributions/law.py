"""One interface to SciPy's classic distributions and its newer random variables."""

from __future__ import annotations

from typing import Any

import numpy as np

from wdrc_dsl.arrays import Floats
from wdrc_dsl.errors import DataError


class Law:
    """A checked distribution of one variable. Messages call it `label`."""

    def __init__(self, given: Any, label: str) -> None:
        self.given, self.label = given, label
        self._is_classic = hasattr(given, "ppf")
        if not (self._is_classic or hasattr(given, "icdf")):
            raise DataError(
                f"{label} must be a SciPy distribution of one variable, such as "
                f"scipy.stats.norm(0, 1), not {type(given).__name__}. Pass each independent "
                "variable as an argument of its own, and the number of nodes as nodes=n."
            )
        try:
            ends = np.array(given.support(), dtype=float)
        except (TypeError, ValueError) as error:
            raise DataError(
                f"{label} needs its parameters, as in scipy.stats.gamma(2). SciPy says: {error}"
            ) from error
        if ends.shape != (2,):
            raise DataError(
                f"{label} has arrays as parameters. Pass one distribution for each column."
            )
        if np.isnan(ends).any():
            raise DataError(f"{label} has invalid parameters. Check their signs and their order.")
        self.low, self.high = map(float, ends)
        self.median = float(self.quantile(0.5))
        if not np.isfinite(self.median):
            raise DataError(f"{label} has no finite median. Check its parameters.")

    @property
    def is_discrete(self) -> bool:
        """Whether single values have mass. Newer variables of both kinds have a ``pmf``."""
        if not hasattr(self.given, "pmf"):
            return False
        return self._is_classic or bool(self.given.pmf(self.median) > 0)

    def quantile(self, levels: float | Floats) -> Floats:
        """Return the values below which the given shares of the mass lie."""
        function = self.given.ppf if self._is_classic else self.given.icdf
        return np.asarray(function(levels), dtype=float)

    def density(self, values: Floats) -> Floats:
        """Return the density, with 0 where its formula overflows far out in a tail."""
        density = np.asarray(self.given.pdf(values), dtype=float)
        return np.where(np.isfinite(density), density, 0.0)

    def mass_up_to(self, value: float) -> float:
        """Return the probability of `value` or less."""
        return float(self.given.cdf(value))

    def mass_above(self, value: float) -> float:
        """Return the probability of more than `value`."""
        function = self.given.sf if self._is_classic else self.given.ccdf
        return float(function(value))
