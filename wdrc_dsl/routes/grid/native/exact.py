"""Exact worst cases in the native step, for a loss that is a maximum of concave pieces.

For affine pieces the kernels have a closed form, and need only a tape of their coefficients.
Otherwise a cone program, the oracle, gives the worst case J(u) of given controls u. It is too slow
to call for each control that a search tries, so each state keeps a pool of points, and repeats:

1. Call the oracle at the current controls, and add its points to the pool. The least J(u) so far is
   an upper bound on the value.
2. Search for the best controls when mass may move to the pool alone. That gives a lower bound.

It stops when the bounds meet (Hettich and Kortanek, "Semi-infinite programming: theory, methods,
and applications", 1993). If the controls move a boundary at which the loss jumps, a slight change
would escape all the pool's points. The search then calls the oracle for every control instead.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from wdrc_dsl.arrays import Floats, Ints
from wdrc_dsl.compiler import operations as op
from wdrc_dsl.compiler.pieces import affine_coefficients
from wdrc_dsl.routes.grid.native.kernels.exchange_data import (
    BY_CLIMBS,
    BY_PIECES,
    FROM_ORACLE,
    FROM_POOL,
    AffinePieces,
)
from wdrc_dsl.routes.grid.native.kernels.inputs import FINITE
from wdrc_dsl.routes.grid.native.kernels.workspace import Job, Workspace
from wdrc_dsl.routes.grid.native.tape import Callbacks, write_tape
from wdrc_dsl.routes.stage.oracle import ConeOracle, Moves
from wdrc_dsl.routes.stage.program import StageProgram
from wdrc_dsl.routes.stage.structure import LossStructure

#: After so many rounds, the search calls the oracle for every control.
_MOST_ROUNDS = 150
#: The bounds on a state's value have met at this share of the changes in the loss.
_MEETING_GAP = 1e-8
#: A worst case counts as exact within this share of them from the oracle's bound.
_PROVING_GAP = 2e-6
#: A difference up to this share of a value, or of a coordinate, may be rounding error.
_ROUNDING = 1e-14
#: Climbs find the first controls to try, unless there are more samples than this.
_MOST_CLIMBING_SAMPLES = 200

#: Runs the kernels on a job at one state, and raises an error for any fault.
RunState = Callable[[Job, int], None]


class ExactWorstCases:
    """Sets workspaces up for one loss, and completes the sweeps that need the oracle."""

    def __init__(self, program: StageProgram, structure: LossStructure, callbacks: Callbacks):
        self.structure, self._program, self._callbacks = structure, program, callbacks
        self._coordinates = len(program.problem.coordinates)
        self._time = 0
        self._oracle_addresses: dict[Workspace, int] = {}
        self.needs_oracle = not structure.has_affine_pieces
        if self.needs_oracle:
            self._oracle = ConeOracle(structure, program.noise, program.candidates.support)
        else:
            self._pieces = self._affine_pieces()
        continuous = [j for j, u in enumerate(program.problem.u) if not u.is_integer]
        self._jump_moves = any(
            structure.graph.depends_on(node, self._coordinates + 1 + j)
            for node in structure.boundaries
            for j in continuous
        )

    def prepare(self, work: Workspace, time: int, optimise: bool) -> None:
        """Choose the responses for the first pass over the states."""
        responses, program = work.responses, self._program
        responses.pool_size[0], self._time = 0, time
        if not self.needs_oracle:
            responses.method = BY_PIECES
            responses.pieces = replace(self._pieces, scalars=self._pieces.scalars.copy())
            responses.pieces.scalars[self._coordinates] = time
            return
        # On a smooth loss, climbs find the best controls, and one call of the oracle proves it.
        climbs_pay = optimise and len(work.best.controls) > 0 and not self.structure.boundaries
        is_small = len(program.noise.samples) <= _MOST_CLIMBING_SAMPLES
        can_climb = is_small and np.isfinite(program.candidates.support).all()
        responses.method = BY_CLIMBS if climbs_pay and can_climb else FROM_POOL

    def complete(self, work: Workspace, job: Job, state: int, run: RunState) -> None:
        """Replace the first pass's result at one state by the exact one."""
        if job.values[state] > FINITE:
            return
        work.responses.method, work.responses.pool_size[0] = FROM_POOL, 0
        results = (job.controls, job.values, job.atoms, job.weights, job.splits, job.multipliers)
        best: list[Any] = []
        upper, shortfall, rounds = np.inf, 0.0, 0
        is_last = not job.optimise or job.controls.shape[1] == 0
        while True:
            lower = job.values[state]
            moves, unproved = self._evaluate(work, job, state, run)
            if not best or job.values[state] < upper:
                best = [array[state].copy() for array in results]
                upper, shortfall = job.values[state], unproved
            allowed = _MEETING_GAP * moves.scale + _ROUNDING * abs(upper)
            if not self._jump_moves:  # Otherwise the first pass is no guide, even to a rough sweep.
                allowed = max(allowed, work.search.accuracy)
            if is_last or upper - lower <= allowed:
                break
            rounds += 1
            job.controls[state] = best[0]
            is_last = self._jump_moves or rounds == _MOST_ROUNDS
            if is_last:
                self._search_with_oracle(work, job, state, run)
            else:
                run(job, state)
        for array, row in zip(results, best, strict=True):
            array[state] = row
        self._program.inner.note_shortfall(shortfall)

    def _evaluate(
        self, work: Workspace, job: Job, state: int, run: RunState
    ) -> tuple[Moves, float]:
        """Write the worst case of the job's controls. Return its moves and its unproved gap."""
        inputs = self._inputs(job.points[state], job.controls[state])
        moves = self._oracle(inputs)
        _add_to_pool(work, moves.points, moves.owners)
        accuracy, work.search.accuracy = work.search.accuracy, 0.0
        run(replace(job, optimise=False), state)
        work.search.accuracy = accuracy
        if np.isnan(moves.bound):
            return moves, np.inf
        if moves.bound == np.inf:
            return moves, 0.0  # The points are at the far box, which the solve reports.
        job.multipliers[state] = moves.price
        atoms, weights = job.atoms[state], job.weights[state]
        owners = np.append(np.arange(len(weights) - 1), job.splits[state])
        gap = moves.bound - self._oracle.gain(inputs, atoms, owners, weights)
        allowed = _PROVING_GAP * max(moves.scale, moves.bound) + moves.rounding
        self._program.inner.note_proof_gap(abs(gap))
        return moves, 0.0 if abs(gap) <= allowed else abs(gap)

    def _search_with_oracle(self, work: Workspace, job: Job, state: int, run: RunState) -> None:
        def fill_pool() -> float:
            first = work.tape.first_control
            controls = work.scalars[first : first + len(work.best.controls)]
            moves = self._oracle(self._inputs(work.scalars[: self._coordinates], controls))
            work.responses.pool_size[0] = 0
            _add_to_pool(work, moves.points, moves.owners)
            return 0.0

        if work not in self._oracle_addresses:
            self._oracle_addresses[work] = self._callbacks.address(fill_pool, 0)
        work.responses.method, work.responses.callback = FROM_ORACLE, self._oracle_addresses[work]
        accuracy = work.search.accuracy
        if accuracy == np.inf:  # A solver has asked for a start, but it cannot improve on a jump.
            work.search.accuracy = 0.0
        run(job, state)
        work.responses.method, work.search.accuracy = FROM_POOL, accuracy

    def _inputs(self, point: Floats, controls: Floats) -> Floats:
        """Return the oracle's inputs, from controls that are in the order of the search."""
        declared = controls[np.argsort(self._program.order).astype(int)]
        return np.concatenate([point[: self._coordinates], [self._time], declared])

    def _affine_pieces(self) -> AffinePieces:
        """Return the tape of the coefficients. An idle piece has the intercept -inf."""
        structure, graph = self.structure, self.structure.graph
        rows = affine_coefficients(structure.analysis, [piece.value for piece in structure.pieces])
        for row, piece in zip(rows, structure.pieces, strict=True):
            for node, strict in sorted(piece.conditions):
                holds = graph.apply(op.LESS if strict else op.LESS_EQUAL, graph.constant(0), node)
                row[0] = graph.apply(op.SELECT, holds, row[0], graph.constant(-np.inf))
        controls = [self._coordinates + 1 + j for j in self._program.order]
        inputs = [*range(self._coordinates + 1), *controls]
        outputs = [node for row in rows for node in row]
        tape = write_tape(graph, outputs, inputs, [], [], self._callbacks)
        places = np.array([[~tape.operands[node] for node in row] for row in rows], dtype=np.int64)
        return AffinePieces(
            code=tape.scalar_code,
            scalars=tape.scalars,
            intercepts=places[:, 0].copy(),
            slopes=places[:, 1:].copy(),
            coordinates=self._coordinates,
        )


def _add_to_pool(work: Workspace, points: Floats, owners: Ints) -> None:
    """Put points at the front of the pool. If it is full, its oldest points are dropped."""
    responses, dimension = work.responses, points.shape[1]
    capacity, size = len(responses.owners), responses.pool_size[0]
    pool = work.rows[:dimension, responses.first_pool_column :]
    total = min(capacity, size + len(owners))
    pool[:, :total] = np.hstack([points.T, pool[:, :size]])[:, :total]
    responses.owners[:total] = np.append(owners, responses.owners[:size])[:total]
    responses.pool_size[0] = total
