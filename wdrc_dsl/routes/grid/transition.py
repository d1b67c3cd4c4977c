"""The Markov chain on the nodes that a policy and an adversary induce."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
import scipy

from wdrc_dsl.arrays import Floats
from wdrc_dsl.compiler.functions import Function, stage_function
from wdrc_dsl.routes.answer import Distributions
from wdrc_dsl.routes.grid.discretisation import Discretisation
from wdrc_dsl.routes.grid.linear import solve_discounted
from wdrc_dsl.routes.grid.threads import run_in_turns
from wdrc_dsl.routes.stage.step import Sweep

_CHUNK = 30_000  # next states held at once
_LARGEST_DENSE = 96  # beyond this BLAS may use threads, and round differently with their number


class Transitions:
    """Follows the dynamics from the nodes at one time."""

    def __init__(self, grid: Discretisation, time: int = 0) -> None:
        self._grid = grid
        self._dynamics: Function = stage_function(grid.problem, grid.problem.dynamics, time)

    def outside_probability(self, sweep: Sweep) -> float:
        """Return the largest chance of leaving the mesh, under the samples or the worst case."""
        mesh, noise = self._grid.mesh, self._grid.program.noise

        def chance(rows: slice, states: Floats, weights: Floats) -> float:
            return float((weights * mesh.outside(states)).sum(axis=1).max())

        laws = [Distributions.nominal(noise, mesh.size), *[sweep.worst] * (not noise.nominal)]
        return min(max(max(self._by_chunk(sweep, law, chance)) for law in laws), 1.0)

    def evaluate_chain(self, values: Floats, sweep: Sweep, tolerance: float) -> Floats:
        """Return the value if the sweep's controls and distributions were kept for ever.

        That is Newton's step ``v + (I - discount * P)^-1 (Tv - v)``, whose residual may be as
        large as `tolerance`.
        """
        finite = np.isfinite(sweep.values)
        change = np.subtract(sweep.values, values, where=finite, out=np.zeros(len(values)))
        mesh, discount = self._grid.mesh, self._grid.problem.discount
        if mesh.size <= _LARGEST_DENSE:
            system = np.eye(mesh.size) - discount * self._dense(sweep)
            try:
                return values + np.linalg.solve(system, change)
            except np.linalg.LinAlgError:  # extrapolation can make the system singular
                return sweep.values
        matrix = discount * self._sparse(sweep)
        return values + solve_discounted(matrix, change, tolerance, banded=len(mesh.axes) <= 1)

    def _by_chunk(
        self, sweep: Sweep, law: Distributions, use: Callable[[slice, Floats, Floats], Any]
    ) -> list[Any]:
        """Apply `use` to runs of nodes, with their next states (S, k, n) and weights."""
        mesh = self._grid.mesh
        length = max(1, _CHUNK // law.weights.shape[1])
        results: list[Any] = [None] * -(-mesh.size // length)

        def work(thread: int, first: int, last: int) -> bool:
            for chunk in range(first, last):
                rows = slice(chunk * length, (chunk + 1) * length)
                known = mesh.points[rows, None], sweep.controls[rows, None], law.atoms[rows]
                states, weights, dead = (
                    self._dynamics(*known),
                    law.weights[rows],
                    np.isinf(sweep.values[rows]),
                )
                if dead.any():
                    states[dead], weights = mesh.box[0], weights * ~dead[:, None]
                results[chunk] = use(rows, states, weights)
            return True

        run_in_turns(work, len(results), 1, lambda share: None)
        return results

    def _entries(self, rows: slice, states: Floats, weights: Floats) -> tuple[Any, Any]:
        """Return the columns and probabilities of some rows, before the regime changes."""
        mesh = self._grid.mesh
        nodes, shares = mesh.stencil(states, mesh.regime(mesh.points[rows])[:, None])
        columns, chances = (
            a.transpose(1, 0, 2).reshape(len(states), -1) for a in (nodes, shares * weights)
        )
        return columns, chances

    def _dense(self, sweep: Sweep) -> Floats:
        mesh, blocks = self._grid.mesh, []
        for columns, chances in self._by_chunk(sweep, sweep.worst, self._entries):
            places = columns + mesh.size * np.arange(len(columns))[:, None]
            blocks.append(np.bincount(places.ravel(), chances.ravel(), mesh.size * len(columns)))
        matrix = np.concatenate(blocks).reshape(-1, mesh.regimes) @ mesh.transition
        return matrix.reshape(mesh.size, mesh.size)

    def _sparse(self, sweep: Sweep) -> scipy.sparse.csr_array:
        size, regimes = self._grid.mesh.size, self._regimes

        def block(rows: slice, states: Floats, weights: Floats) -> scipy.sparse.csr_array:
            columns, chances = self._entries(rows, states, weights)
            starts = np.arange(0, columns.size + 1, columns.shape[1], dtype=np.int32)
            parts = chances.ravel(), columns.ravel().astype(np.int32), starts
            # The product also merges the repeated entries of each row.
            return scipy.sparse.csr_array(parts, shape=(len(columns), size)) @ regimes

        blocks = self._by_chunk(sweep, sweep.worst, block)
        return scipy.sparse.vstack(blocks, format="csr") if blocks[1:] else blocks[0]

    @cached_property
    def _regimes(self) -> scipy.sparse.csr_array:
        """The transition matrix in which only the regime changes."""
        mesh = self._grid.mesh
        same = scipy.sparse.eye_array(mesh.size // mesh.regimes, format="csr")
        return scipy.sparse.kron(same, mesh.transition, "csr") if mesh.chains else same
