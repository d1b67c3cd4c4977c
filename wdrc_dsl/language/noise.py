"""Ambiguity sets with their numbers resolved, as the routes see them.

With samples s_i of weight q_i and a loss l(w), each set defines a worst-case expectation. For the
Wasserstein sets, strong duality (Gao and Kleywegt, "Distributionally robust stochastic
optimization with Wasserstein distance", 2023) writes it with a price m of transport:

    m * budget + sum_i q_i * max_w [l(w) - m * d(w, s_i)**p].

A ball has the budget radius**p and takes the best price. A penalty fixes the price, and has no
budget. The other sets keep the samples where they are, and change their weights.

For a high order, radius**p may overflow. So a route can measure distance in `length_unit`,
and then works with `scaled_size` and `scaled_costs`.

Routes ask a set these questions, and never which kind it is.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
import sympy

from wdrc_dsl.arrays import Floats

#: A scaled cost above this counts as infinite. No mass to speak of can move so far.
LARGEST_COST = 1e40


@dataclass(frozen=True, eq=False)
class Distance:
    """A symbolic ground metric between the points `first` and `second`."""

    first: tuple[sympy.Symbol, ...]
    second: tuple[sympy.Symbol, ...]
    expression: sympy.Expr


@dataclass(frozen=True, eq=False)
class Noise:
    """The samples' own distribution, and the base class of the sets around it.

    `rows` are the samples as given. In `samples` and `weights`, equal rows are merged, rows
    without weight are dropped, and the rest are sorted. `size` is the radius, penalty or level.
    """

    rows: Floats
    samples: Floats
    weights: Floats
    size: float = 0.0
    p: float = 1.0
    metric: str | Distance = "euclidean"

    @property
    def nominal(self) -> bool:
        """Whether the set holds the samples' own distribution alone."""
        return self.size == 0

    @property
    def transports(self) -> bool:
        """Whether the adversary can move mass away from the samples."""
        return False

    @property
    def budget(self) -> float | None:
        """The most that transport may cost in expectation, if there is such a limit."""
        return None

    @property
    def penalty(self) -> float | None:
        """The price that the adversary pays for transport, if it is fixed."""
        return None

    @property
    def spends_budget(self) -> bool:
        """Whether the adversary moves mass within a budget, so that its price is to be found."""
        return self.transports and self.budget is not None

    @property
    def length_unit(self) -> float:
        """The distance that makes the budget or the penalty 1. For p = 1 no unit is needed."""
        return 1.0

    @property
    def scaled_size(self) -> float:
        """The budget, the penalty or else the size, when distances are in `length_unit`."""
        return self.size

    @property
    def price_unit(self) -> float:
        """The price in the user's units that a price of 1 for `scaled_costs` stands for."""
        return _power(self.length_unit, -self.p)

    def scaled_costs(self, distances: Floats) -> Floats:
        """Return the costs of transport over distances, which are first put in `length_unit`."""
        with np.errstate(over="ignore"):
            costs = (distances / self.length_unit) ** self.p
        return costs if self.p in (1, 2) else np.where(costs <= LARGEST_COST, costs, np.inf)

    def budget_value(self, price: float) -> float:
        """Return the term ``price * budget`` of the dual, which is zero without a budget."""
        return price * self.budget if self.budget else 0.0

    def sizes_allowing(self, deviations: Floats) -> Floats:
        """Return the sizes at which a reweighting can change a probability by about so much."""
        raise NotImplementedError(f"{type(self).__name__} has no size to calibrate by reweighting")


class BallNoise(Noise):
    """Distributions within the Wasserstein distance `size` of the samples."""

    @property
    def transports(self) -> bool:
        return not self.nominal

    @property
    def budget(self) -> float:
        return _power(self.size, self.p)

    @property
    def length_unit(self) -> float:
        return self.size if self.p != 1 and self.size > 0 else 1.0

    @property
    def scaled_size(self) -> float:
        return self.size / self.length_unit


class PenaltyNoise(Noise):
    """Any distribution, at the price `size` for each unit of transport."""

    @property
    def nominal(self) -> bool:
        return False

    @property
    def transports(self) -> bool:
        return True

    @property
    def penalty(self) -> float:
        return self.size

    @property
    def length_unit(self) -> float:
        return 1.0 if self.p == 1 else _power(self.size, -1 / self.p)

    @property
    def scaled_size(self) -> float:
        return self.size if self.p == 1 or self.size == 0 else 1.0

    @property
    def price_unit(self) -> float:
        return 1.0 if self.p == 1 else self.size


class KLNoise(Noise):
    """Reweightings within the Kullback-Leibler divergence `size`."""

    def sizes_allowing(self, deviations: Floats) -> Floats:
        return 2 * deviations**2  # Pinsker's inequality


class TotalVariationNoise(Noise):
    """Reweightings within the total variation distance `size`."""

    def sizes_allowing(self, deviations: Floats) -> Floats:
        return deviations


class CVaRNoise(Noise):
    """Reweightings that raise no weight by more than the factor ``1 / size``."""

    @property
    def nominal(self) -> bool:
        return self.size == 1

    def sizes_allowing(self, deviations: Floats) -> Floats:
        return 1 / (1 + 2 * deviations)


@dataclass(frozen=True, eq=False)
class CustomNoise(Noise):
    """A set that Python code defines. It sees its rows as they came, neither merged nor sorted."""

    reweight: Callable[[Floats, Floats], Floats] = field(kw_only=True)

    @property
    def nominal(self) -> bool:
        return False


def _power(base: float, exponent: float) -> float:
    """Return a power, which is infinite where Python's own would raise an error."""
    with np.errstate(over="ignore", divide="ignore"):
        return float(np.float64(base) ** exponent)
