"""The disturbance points that the exchange method has added at one state."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from wdrc_dsl.arrays import Floats, Ints
from wdrc_dsl.language.problem import Problem
from wdrc_dsl.routes.stage.candidates import transport_costs
from wdrc_dsl.routes.stage.step import Sweep


@dataclass(frozen=True)
class Pool:
    """Points with the sample that each belongs to. The samples themselves come first."""

    problem: Problem
    points: Floats
    owners: Ints
    costs: Floats

    @classmethod
    def of_samples(cls, problem: Problem) -> Pool:
        """Return the pool with nothing added."""
        count = len(problem.noise.samples)
        return cls(problem, problem.noise.samples, np.arange(count), np.zeros(count))

    @property
    def added(self) -> int:
        """The number of points beside the samples."""
        return len(self.owners) - len(self.problem.noise.samples)

    def including(self, sweep: Sweep) -> Pool:
        """Return the pool with the atoms of one state's native sweep, each for its own sample."""
        samples = self.problem.noise.samples
        if not self.problem.noise.transports or not np.isfinite(sweep.values[0]):
            return self
        atoms, owners = (
            sweep.worst.atoms[0],
            np.append(np.arange(len(samples)), sweep.hint[0]),
        )
        close = abs(atoms[:, None] - self.points) <= 1e-9 * abs(atoms - samples[owners]).max()
        known = (close.all(axis=-1) & (owners[:, None] == self.owners)).any(axis=1)
        new = ~known & (sweep.worst.weights[0] > 0)
        costs = transport_costs(self.problem, self.problem.noise, atoms[new], samples[owners[new]])
        return Pool(
            self.problem,
            np.concatenate([self.points, atoms[new]]),
            np.concatenate([self.owners, owners[new]]),
            np.concatenate([self.costs, costs]),
        )

    def trimmed(self, weights: Floats | None, room: int, share: float) -> Pool:
        """Drop the oldest points with less than a `share` of their sample, down to `room` added."""
        if weights is None:
            return self
        least = share * self.problem.noise.weights[self.owners]
        unused = np.flatnonzero(weights[: len(self.owners)] < least)
        dropped = unused[unused >= len(self.problem.noise.samples)][: max(self.added - room, 0)]
        return self._taking(np.delete(np.arange(len(self.owners)), dropped))

    def padded(self, slots: int) -> Pool:
        """Return the pool with `slots` added points, of which the spare ones repeat samples."""
        spare = np.arange(slots - self.added) % len(self.problem.noise.samples)
        return self._taking(np.append(np.arange(len(self.owners)), spare))

    def _taking(self, rows: Ints) -> Pool:
        return Pool(self.problem, self.points[rows], self.owners[rows], self.costs[rows])

    def dual_value(self, losses: Floats, price: float) -> float:
        """Return the program's objective on these points, at a control's losses and a price."""
        noise = self.problem.noise
        best = np.full(len(noise.weights), -np.inf)
        np.maximum.at(best, self.owners, losses - price * self.costs)
        return noise.weights @ best + noise.budget_value(price)
