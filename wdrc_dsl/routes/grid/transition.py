"""The Markov chain on the nodes that a policy and an adversary induce.

At the node x_i the policy takes the control u_i, and the adversary puts the weight q_ik on the
disturbance w_ik. Let phi_j(y) be the weight of node j in the interpolation at y, and f the
dynamics. The chain moves from node i to node j with the probability

    P_ij = sum_k q_ik * phi_j(f(x_i, u_i, w_ik)),

after which the Markov states change by their own transition matrix. With extrapolation some
weights phi are negative, so P is then not a true transition matrix. A move on which the
process stops is left out, so a row of P falls short of 1 by the chance of stopping.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cached_property
from typing import TypeVar

import numpy as np
import scipy

from wdrc_dsl.arrays import Floats, Ints
from wdrc_dsl.compiler.functions import Function, stage_function
from wdrc_dsl.routes.answer import Distributions
from wdrc_dsl.routes.grid.discretisation import Discretisation
from wdrc_dsl.routes.grid.linear import solve_discounted
from wdrc_dsl.routes.grid.threads import run_in_turns
from wdrc_dsl.routes.stage.seasons import nominal_distributions
from wdrc_dsl.routes.stage.step import Sweep

#: A thread holds about so many next states at once.
_CHUNK = 30_000
#: Beyond so many nodes a dense solve may use threads, and round differently with their number.
_LARGEST_DENSE = 96

_Result = TypeVar("_Result")


class Transitions:
    """The transitions from the nodes of a grid at one time.

    If the nodes' values are those of other `points`, as outside a feasible set, these move instead.
    """

    def __init__(self, grid: Discretisation, time: int = 0, points: Floats | None = None) -> None:
        self._grid, self._time = grid, time
        problem = grid.problem
        self._points = grid.stopping.stand_ins(grid.mesh.points if points is None else points, time)
        self._dynamics: Function = stage_function(problem, problem.dynamics, time)
        self._continues = stage_function(problem, problem.continues, time)

    @property
    def nominal(self) -> Distributions:
        """The samples' own distribution at each node."""
        return nominal_distributions(self._grid.problem, self._time, self._points)

    def outside_probability(self, sweep: Sweep) -> float:
        """Return the largest chance of leaving the mesh, under the samples or the worst case."""
        mesh, problem = self._grid.mesh, self._grid.problem

        def largest_chance(rows: slice, states: Floats, weights: Floats) -> float:
            return float((weights * mesh.outside(states)).sum(axis=1).max())

        if self._grid.problem.r:  # The recourse is known at the worst case only.
            return min(max(self.map_chunks(largest_chance, sweep, sweep.worst)), 1.0)
        chance = max(self.map_chunks(largest_chance, sweep, self.nominal))
        if not problem.is_nominal:
            worst_chance = max(self.map_chunks(largest_chance, sweep, sweep.worst))
            chance = max(chance, worst_chance)
        return min(chance, 1.0)

    def evaluate_chain(self, values: Floats, sweep: Sweep, tolerance: float) -> Floats:
        """Return the value if the sweep's controls and distributions were kept for ever.

        The sweep took the values v to Tv. The result is Newton's step
        ``v + (I - discount * P)^-1 (Tv - v)``, whose residual may be as large as `tolerance`.
        """
        mesh, discount = self._grid.mesh, self._grid.problem.discount
        finite = np.isfinite(sweep.values)
        change = np.subtract(sweep.values, values, where=finite, out=np.zeros(len(values)))
        if mesh.size <= _LARGEST_DENSE:
            system = np.eye(mesh.size) - discount * self._dense_matrix(sweep)
            try:
                return values + np.linalg.solve(system, change)
            except np.linalg.LinAlgError:  # Extrapolation can make the system singular.
                return sweep.values
        matrix = discount * self.sparse_matrix(sweep)
        return values + solve_discounted(matrix, change, tolerance, banded=len(mesh.axes) <= 1)

    def map_chunks(
        self,
        function: Callable[[slice, Floats, Floats], _Result],
        sweep: Sweep,
        distributions: Distributions,
        next_regime: int | None = None,
    ) -> list[_Result]:
        """Return ``function(rows, next states, weights)`` for consecutive chunks of nodes.

        A move has no weight if the process stops on it: in the `next_regime`, or else in all.
        """
        length = max(1, _CHUNK // distributions.weights.shape[1])
        count = math.ceil(self._grid.mesh.size / length)
        results: dict[int, _Result] = {}

        def work(thread: int, start: int, stop: int) -> bool:
            for chunk in range(start, stop):
                rows = slice(chunk * length, (chunk + 1) * length)
                states, weights = self._next_states(rows, sweep, distributions)
                if self._grid.problem.continues:
                    weights = weights * self._goes_on(rows, sweep, distributions, next_regime)
                results[chunk] = function(rows, states, weights)
            return True

        run_in_turns(work, count, block=1, tick=lambda share: None)
        return [results[chunk] for chunk in range(count)]

    def _goes_on(
        self, rows: slice, sweep: Sweep, distributions: Distributions, next_regime: int | None
    ) -> Floats:
        """Return 1 for each move from some nodes on which the process goes on, and else 0."""
        points, controls = self._points[rows, None], sweep.controls[rows, None]
        gates = self._continues(points, controls, distributions[rows].realised)
        gates = np.nan_to_num(gates)  # They are NaN at a node that has no control.
        return gates.max(axis=-1) if next_regime is None else gates[..., next_regime]

    def _next_states(
        self, rows: slice, sweep: Sweep, distributions: Distributions
    ) -> tuple[Floats, Floats]:
        """Return the next states (nodes, atoms, n) of some nodes, and their weights."""
        mesh = self._grid.mesh
        points, controls = self._points[rows, None], sweep.controls[rows, None]
        states = self._dynamics(points, controls, distributions[rows].realised)
        weights = distributions.weights[rows]
        infeasible = np.isinf(sweep.values[rows])
        if infeasible.any():
            # Such a node has no control, so its next states get a valid place and no weight.
            states[infeasible] = mesh.box[0]
            weights = weights.copy()
            weights[infeasible] *= 0
        return states, weights

    def _entries(self, rows: slice, states: Floats, weights: Floats) -> tuple[Ints, Floats]:
        """Return the columns and probabilities of some rows of P, before the regime changes.

        A column may occur several times in a row, and its probabilities then add up.
        """
        mesh = self._grid.mesh
        nodes, shares = mesh.stencil(states, mesh.regime(self._points[rows])[:, None])
        # Both have the axes (corner, row, atom). Gather each row's corners and atoms.
        columns = nodes.swapaxes(0, 1).reshape(len(states), -1)
        chances = (shares * weights).swapaxes(0, 1).reshape(len(states), -1)
        return columns, chances

    def _dense_matrix(self, sweep: Sweep) -> Floats:
        """Return P as an array."""
        if len(self._grid.problem.continues) > 1:
            return self.sparse_matrix(sweep).toarray()
        mesh = self._grid.mesh
        blocks = []
        for columns, chances in self.map_chunks(self._entries, sweep, sweep.worst):
            places = columns + mesh.size * np.arange(len(columns))[:, None]  # in the flat block
            blocks.append(np.bincount(places.ravel(), chances.ravel(), mesh.size * len(columns)))
        matrix = np.concatenate(blocks).reshape(-1, mesh.regimes) @ mesh.transition
        return matrix.reshape(mesh.size, mesh.size)

    def sparse_matrix(self, sweep: Sweep) -> scipy.sparse.csr_array:
        """Return P as a sparse array."""
        mesh = self._grid.mesh
        if len(self._grid.problem.continues) <= 1:
            return self._moves(sweep, self._regime_change, None)
        # Whether the process stops depends on the next regime, so each is taken on its own.
        total = scipy.sparse.csr_array((mesh.size, mesh.size))
        for regime in range(mesh.regimes):
            is_next = np.arange(mesh.size) % mesh.regimes == regime
            change = scipy.sparse.csr_array(self._regime_change.multiply(is_next[None]))
            total = total + self._moves(sweep, change, regime)
        return total

    def _moves(
        self, sweep: Sweep, regime_change: scipy.sparse.csr_array, next_regime: int | None
    ) -> scipy.sparse.csr_array:
        """Return the moves of the states, followed by a change of regime."""
        size = self._grid.mesh.size

        def block(rows: slice, states: Floats, weights: Floats) -> scipy.sparse.csr_array:
            columns, chances = self._entries(rows, states, weights)
            row_starts = np.arange(0, columns.size + 1, columns.shape[1], dtype=np.int32)
            entries = chances.ravel(), columns.ravel().astype(np.int32), row_starts
            # The product also merges the repeated entries of each row.
            return scipy.sparse.csr_array(entries, shape=(len(columns), size)) @ regime_change

        blocks = self.map_chunks(block, sweep, sweep.worst, next_regime)
        if len(blocks) == 1:
            return blocks[0]
        return scipy.sparse.vstack(blocks, format="csr")

    @cached_property
    def _regime_change(self) -> scipy.sparse.csr_array:
        """The transition matrix in which only the regime changes."""
        mesh = self._grid.mesh
        identity = scipy.sparse.eye_array(mesh.size // mesh.regimes, format="csr")
        if not mesh.chains:
            return identity
        return scipy.sparse.kron(identity, mesh.transition, "csr")
