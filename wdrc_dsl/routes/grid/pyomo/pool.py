"""The disturbance points that the exchange method keeps at one state."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from wdrc_dsl.arrays import Floats, Ints
from wdrc_dsl.compiler.functions import distances
from wdrc_dsl.routes.stage.program import StageProgram
from wdrc_dsl.routes.stage.step import Sweep

#: Two points are the same if they differ by at most this share of the longest move, in each entry.
_SAME_POINT = 1e-9
#: Transport costs are cut off here. No mass that matters can move at such a cost.
_HIGHEST_COST = 1e100


@dataclass(frozen=True)
class Pool:
    """Disturbance points, each with the sample that owns it and the cost of moving that there.

    The samples themselves come first, and the added points follow from the oldest to the newest.
    A cost is a share of a ball's budget, or includes the penalty, since d**p alone can overflow.
    """

    program: StageProgram
    points: Floats
    owners: Ints
    transport_costs: Floats

    @classmethod
    def of_samples(cls, program: StageProgram) -> Pool:
        """Return the pool with nothing added."""
        samples = program.noise.samples
        return cls(program, samples, np.arange(len(samples)), np.zeros(len(samples)))

    @property
    def sample_count(self) -> int:
        """The number of samples."""
        return len(self.program.noise.samples)

    @property
    def added_count(self) -> int:
        """The number of points beside the samples."""
        return len(self.owners) - self.sample_count

    def including(self, sweep: Sweep) -> Pool:
        """Return the pool with the new atoms of the worst case in a native sweep of one state."""
        noise = self.program.noise
        if not noise.transports or not np.isfinite(sweep.values[0]):
            return self
        # There is an atom for each sample, and one more for the sample that the hint names.
        atoms, weights = sweep.worst.atoms[0], sweep.worst.weights[0]
        owners = np.append(np.arange(self.sample_count), sweep.hint[0])
        origins = noise.samples[owners]
        tolerance = _SAME_POINT * abs(atoms - origins).max(axis=0)
        same_point = (abs(atoms[:, None] - self.points) <= tolerance).all(axis=-1)
        same_owner = owners[:, None] == self.owners
        new = ~(same_point & same_owner).any(axis=1) & (weights > 0)
        return self.with_points(atoms[new], owners[new])

    def with_points(self, points: Floats, owners: Ints) -> Pool:
        """Return the pool with more points, each of which belongs to one of the samples."""
        costs = self._costs(points, self.program.noise.samples[owners])
        return Pool(
            self.program,
            np.concatenate([self.points, points]),
            np.concatenate([self.owners, owners]),
            np.concatenate([self.transport_costs, costs]),
        )

    def trimmed(self, masses: Floats | None, capacity: int, idle_share: float) -> Pool:
        """Return the pool without its oldest idle points, down to `capacity` added points.

        A point is idle if its mass is less than `idle_share` of its owner's weight. If the masses
        are unknown, all points stay.
        """
        if masses is None:
            return self
        size = len(self.owners)
        idle = np.flatnonzero(masses[:size] < idle_share * self.program.noise.weights[self.owners])
        excess = max(self.added_count - capacity, 0)
        dropped = idle[idle >= self.sample_count][:excess]
        return self._select(np.delete(np.arange(size), dropped))

    def padded(self, slots: int) -> Pool:
        """Return the pool with `slots` added points, of which the spare ones repeat samples."""
        spare = np.arange(slots - self.added_count) % self.sample_count
        return self._select(np.append(np.arange(len(self.owners)), spare))

    def dual_value(self, losses: Floats, price: float) -> float:
        """Return the model's objective on these points, at a control's losses and a price."""
        noise = self.program.noise
        worst_net_loss = np.full(self.sample_count, -np.inf)
        np.maximum.at(worst_net_loss, self.owners, losses - price * self.transport_costs)
        return noise.weights @ worst_net_loss + (price if noise.spends_budget else 0.0)

    def price(self, multiplier: float) -> float:
        """Return a ball's multiplier as the price of its whole budget. That may overflow."""
        noise = self.program.noise
        with np.errstate(all="ignore"):
            return multiplier * np.power(noise.size, noise.p)

    def multiplier(self, price: float) -> float:
        """Return the price of d**p, given that of the pool's costs."""
        noise = self.program.noise
        if not noise.spends_budget:
            return noise.size
        with np.errstate(all="ignore"):
            return price / np.power(noise.size, noise.p) if price > 0 else 0.0

    def _costs(self, points: Floats, origins: Floats) -> Floats:
        problem, noise = self.program.problem, self.program.noise
        lengths = distances(points, origins, noise.metric, problem.parameter_values)
        unit = noise.size if noise.spends_budget else noise.size ** (-1 / noise.p)
        with np.errstate(over="ignore"):
            return np.minimum((lengths / unit) ** noise.p, _HIGHEST_COST)

    def _select(self, rows: Ints) -> Pool:
        return Pool(self.program, self.points[rows], self.owners[rows], self.transport_costs[rows])
