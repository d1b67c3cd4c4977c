"""The largest chance of leaving the mesh in one step, over all the stages of a horizon."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from wdrc_dsl.arrays import Floats
from wdrc_dsl.compiler.functions import Function, timed_lowering
from wdrc_dsl.routes.answer import Distributions
from wdrc_dsl.routes.grid.discretisation import Discretisation
from wdrc_dsl.routes.grid.transition import Transitions
from wdrc_dsl.routes.stage.seasons import gather, nominal_distributions
from wdrc_dsl.routes.stage.step import Sweep

#: Stages are taken together until they have about so many next states.
_BATCH = 30_000


class ExitChance:
    """Collects the sweeps of a solve. Small ones wait, since many cost little more than one."""

    def __init__(self, grid: Discretisation) -> None:
        self._grid = grid
        self._waiting: dict[int, tuple[Sweep, Floats]] = {}  # The key is the time.
        self._largest = 0.0

    def add(self, sweep: Sweep, time: int, points: Floats) -> None:
        """Take account of the sweep at a time, which has a point for each node."""
        if not (self._grid.problem.x and self._grid.problem.discount):
            return
        if self._grid.stopping.covers_mesh(time):
            return
        size = sweep.worst.weights.size
        if size > _BATCH or self._grid.problem.r:
            chance = Transitions(self._grid, time, points).outside_probability(sweep)
            self._largest = max(self._largest, chance)
            return
        self._waiting[time] = sweep, self._grid.stopping.stand_ins(points, time)
        if size * len(self._waiting) > _BATCH:
            self._take_waiting()

    def largest(self) -> float:
        """Return the largest chance so far, under the samples or the worst case."""
        if self._waiting:
            self._take_waiting()
        return min(self._largest, 1.0)

    def _take_waiting(self) -> None:
        mesh, problem = self._grid.mesh, self._grid.problem
        sweeps, points = zip(*self._waiting.values(), strict=True)
        # The axes are the stage, the node, the atom and the entry of a vector.
        times = np.array(list(self._waiting), dtype=float)[:, None, None, None]
        controls = np.array([sweep.controls for sweep in sweeps])[:, :, None]
        is_feasible = ~np.isinf([sweep.values for sweep in sweeps])
        distributions = [self._samples()]
        if not problem.is_nominal:
            distributions.append(_stacked([sweep.worst for sweep in sweeps]))
        for atoms, weights in distributions:
            states = self._dynamics(np.array(points)[:, :, None], times, controls, atoms)
            chances = (weights * mesh.outside(states)).sum(axis=-1)
            self._largest = float(chances.max(where=is_feasible, initial=self._largest))
        self._waiting.clear()

    def _samples(self) -> tuple[Floats, Floats]:
        """Return the samples and their weights, for all the waiting stages and nodes."""
        problem = self._grid.problem
        if problem.selector is None:
            return problem.noise.samples, problem.noise.weights
        waiting = self._waiting.items()
        return _stacked([nominal_distributions(problem, t, points) for t, (_, points) in waiting])

    @cached_property
    def _dynamics(self) -> Function:
        lower = timed_lowering(self._grid.problem)
        return Function(lower.graph, [lower(rule) for rule in self._grid.problem.dynamics])


def _stacked(stages: list[Distributions]) -> tuple[Floats, Floats]:
    """Return the atoms and weights of several stages, with the stage as a new first axis."""
    nodes = len(stages[0].weights)
    parts = [(slice(k * nodes, (k + 1) * nodes), stage) for k, stage in enumerate(stages)]
    joined = gather(parts, len(stages) * nodes)
    weights = joined.weights.reshape(len(stages), nodes, -1)
    return joined.atoms.reshape(*weights.shape, joined.atoms.shape[-1]), weights
