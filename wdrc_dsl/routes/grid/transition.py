"""The Markov chain on the nodes that a policy and an adversary induce."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import scipy

from wdrc_dsl.arrays import Floats, Ints
from wdrc_dsl.compiler.functions import Function, stage_function
from wdrc_dsl.routes.answer import Distributions
from wdrc_dsl.routes.grid.discretisation import Discretisation
from wdrc_dsl.routes.grid.step import Sweep

_CHUNK = 30_000  # next states held at once
_LARGEST_DENSE = 150


class Transitions:
    """Follows the dynamics from the nodes at one time."""

    def __init__(self, grid: Discretisation, time: int = 0) -> None:
        self._grid = grid
        self._dynamics: Function = stage_function(grid.problem, grid.problem.dynamics, time)

    def outside_probability(self, sweep: Sweep) -> float:
        """Return the largest chance of leaving the mesh, under the samples or the worst case."""
        mesh, noise = self._grid.mesh, self._grid.problem.noise
        laws = [Distributions.nominal(noise, mesh.size), *[sweep.worst] * (not noise.nominal)]
        chances = [
            (weights * mesh.outside(states)).sum(axis=1).max(initial=0)
            for law in laws
            for _, states, weights in self._moves(sweep, law)
        ]
        return float(min(max(chances), 1))

    def settle(self, values: Floats, sweep: Sweep, tolerance: float) -> Floats:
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
        return values + _solve(matrix, change, tolerance, direct=len(mesh.axes) <= 1)

    def _moves(self, sweep: Sweep, law: Distributions) -> Iterator[tuple[slice, Floats, Floats]]:
        """Yield rows of nodes with their next states (S, k, n) and the weights of those."""
        points = self._grid.mesh.points
        length = max(1, _CHUNK // law.weights.shape[1])
        for start in range(0, len(points), length):
            rows = slice(start, start + length)
            states = self._dynamics(points[rows, None], sweep.controls[rows, None], law.atoms[rows])
            weights, dead = law.weights[rows], np.isinf(sweep.values[rows])
            if dead.any():
                states[dead], weights = self._grid.mesh.box[0], weights * ~dead[:, None]
            yield rows, states, weights

    def _entries(self, sweep: Sweep) -> Iterator[tuple[Ints, Floats]]:
        """Yield the columns and probabilities of consecutive rows, before the regime changes."""
        mesh = self._grid.mesh
        regimes = mesh.regime(mesh.points)
        for rows, states, weights in self._moves(sweep, sweep.worst):
            nodes, shares = mesh.stencil(states, regimes[rows, None])
            pair = nodes, shares * weights
            yield tuple(a.transpose(1, 0, 2).reshape(len(states), -1) for a in pair)  # type: ignore[misc]

    def _dense(self, sweep: Sweep) -> Floats:
        mesh, blocks = self._grid.mesh, []
        for columns, chances in self._entries(sweep):
            places = columns + mesh.size * np.arange(len(columns))[:, None]
            blocks.append(np.bincount(places.ravel(), chances.ravel(), mesh.size * len(columns)))
        matrix = np.concatenate(blocks).reshape(-1, mesh.regimes) @ mesh.transition
        return matrix.reshape(mesh.size, mesh.size)

    def _sparse(self, sweep: Sweep) -> scipy.sparse.csr_array:
        mesh, blocks = self._grid.mesh, []
        for columns, chances in self._entries(sweep):
            starts = np.arange(0, columns.size + 1, columns.shape[1], dtype=np.int32)
            parts = chances.ravel(), columns.ravel().astype(np.int32), starts
            blocks.append(scipy.sparse.csr_array(parts, shape=(len(columns), mesh.size)))
        matrix = scipy.sparse.vstack(blocks, format="csr") if blocks[1:] else blocks[0]
        # The product also merges the repeated entries of each row.
        same = scipy.sparse.eye_array(mesh.size // mesh.regimes, format="csr")
        return matrix @ (scipy.sparse.kron(same, mesh.transition, "csr") if mesh.chains else same)


def _solve(
    matrix: scipy.sparse.csr_array, change: Floats, tolerance: float, direct: bool
) -> Floats:
    """Return x with ``x - matrix @ x`` close to `change`, or `change` itself if that fails."""
    linalg, size = scipy.sparse.linalg, np.abs(change).max()
    if not size:
        return change
    if not direct:
        system = linalg.LinearOperator(matrix.shape, lambda x: x - matrix @ x, dtype=float)
        # From zero, a sparse right-hand side can break the method down at once.
        start = change / size + 1e-3 * np.cos(np.arange(len(change)))
        with np.errstate(all="ignore"):
            x, failed = linalg.bicgstab(
                system, change / size, start, rtol=1e-10, atol=tolerance / size, maxiter=500
            )
        if not failed and np.isfinite(x).all():
            return x * size
    if direct or len(change) <= 100_000:
        try:
            return linalg.splu((scipy.sparse.eye_array(len(change)) - matrix).tocsc()).solve(change)
        except RuntimeError:  # singular, as extrapolation can make it
            pass
    return change
