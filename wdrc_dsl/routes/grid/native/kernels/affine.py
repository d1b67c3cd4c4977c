"""The exact best response to a loss that is affine, or a maximum of affine pieces.

For the slopes b, a sample's best move z within the support solves

    maximise  b . z - price * (|z| / length)**p.

Each coordinate moves uphill, by at most its room to the side of the support. If the loss gains g
for each unit of distance, and nothing is in the way, the best distance is

    length * (g * length / (price * p))**(1 / (p - 1)),

which for p = 1 is infinite or zero. In the Manhattan metric the coordinates move one at a time, the
steepest first. In the Chebyshev metric they all move equally. In the Euclidean metric they move in
proportion to their slopes. The best response to a maximum is the best of those to its pieces.
"""

from __future__ import annotations

import numpy as np

from wdrc_dsl.routes.grid.native.kernels.exchange_data import BY_PIECES
from wdrc_dsl.routes.grid.native.kernels.inputs import CHEBYSHEV, MANHATTAN
from wdrc_dsl.routes.grid.native.kernels.interpreter import run_columns, run_scalars
from wdrc_dsl.routes.grid.native.kernels.jit import kernel, sqrt, unit_if
from wdrc_dsl.routes.grid.native.kernels.losses import compute_losses
from wdrc_dsl.routes.grid.native.kernels.responses import cost_of_distance
from wdrc_dsl.routes.grid.native.kernels.workspace import NONE, PRIVATE_POINTS, Workspace

_BISECTIONS = 54  # On a logarithmic scale, these leave no more than rounding error.


def uses_exchange(work: Workspace) -> bool:
    """Return whether the worst case is found by the exchange method."""
    return work.candidates.exchange


def _uses_pieces(work: Workspace) -> bool:
    return uses_exchange(work) and work.responses.method == BY_PIECES


@kernel
def free_column(work: Workspace, sample: int) -> int:
    """Return a private column of a sample that neither of the two known assignments uses."""
    known = work.assignments
    within = known.columns[known.within, sample]
    beyond = within if known.beyond == NONE else known.columns[known.beyond, sample]
    column = work.candidates.shared + PRIVATE_POINTS * sample
    while column in (within, beyond):
        column += 1
    return column


@kernel
def _best_distance(work: Workspace, gain: float, price: float) -> float:
    """Return how far to move, if the loss has this gain for each unit of distance."""
    length, p = work.ambiguity.length, work.ambiguity.p
    if gain == 0:
        return 0.0
    if p == 1:
        return np.inf if gain > price else 0.0
    if price == 0 and p == 2:
        return np.inf
    ratio = gain * length / (price * p) if price > 0 else np.inf
    if p == 2:
        return length * ratio
    return length * min(ratio ** (1 / (p - 1)), (work.ambiguity.largest_cost / 2) ** (1 / p))


@kernel
def _move_in_turn(work: Workspace, price: float) -> float:
    """Move in the Manhattan metric. This and the next two return the distance."""
    slopes, room, moves = work.climb.gradient, work.climb.room, work.climb.target
    distance = 0.0
    while True:
        steepest, slope = NONE, 0.0
        for j in range(len(slopes)):
            if moves[j] < room[j] and abs(slopes[j]) > slope:
                steepest, slope = j, abs(slopes[j])
        wanted = _best_distance(work, slope, price) - distance
        if not wanted > 0:
            return distance
        moves[steepest] = min(wanted, room[steepest])
        distance += moves[steepest]
        if wanted <= room[steepest]:
            return distance


@kernel
def _move_equally(work: Workspace, price: float) -> float:
    """Move in the Chebyshev metric."""
    slopes, room, moves = work.climb.gradient, work.climb.room, work.climb.target
    distance = 0.0
    while True:
        gain, next_side = 0.0, np.inf
        for j in range(len(slopes)):
            if room[j] > distance:
                gain, next_side = gain + abs(slopes[j]), min(next_side, room[j])
        wanted = _best_distance(work, gain, price)
        distance = min(max(wanted, distance), next_side)
        if not wanted > next_side:
            break
    for j in range(len(slopes)):
        moves[j] = min(distance, room[j])
    return distance


@kernel
def _move_for(work: Workspace, time: float) -> float:
    """Move each coordinate for some time, at the speed of its slope. Return the distance."""
    slopes, room, moves = work.climb.gradient, work.climb.room, work.climb.target
    squares = 0.0
    for j in range(len(slopes)):
        moves[j] = min(abs(slopes[j]) * time, room[j])
        squares += moves[j] * moves[j]
    return sqrt(squares)


@kernel
def _move_in_proportion(work: Workspace, price: float) -> float:
    """Move in the Euclidean metric, until the marginal gain, distance / time, meets the charge."""
    slopes, room, p = work.climb.gradient, work.climb.room, work.ambiguity.p
    squares, first_stop, last_stop = 0.0, np.inf, 0.0
    for j in range(len(slopes)):
        if room[j] > 0:
            stop = room[j] / abs(slopes[j])
            first_stop, last_stop = min(first_stop, stop), max(last_stop, stop)
            squares += slopes[j] * slopes[j]
    if squares == 0:
        return 0.0
    unhindered = _best_distance(work, sqrt(squares), price) / sqrt(squares)
    if unhindered <= first_stop or p == 2:
        return _move_for(work, min(unhindered, 2 * last_stop))
    low, high = first_stop, 2 * last_stop
    for _ in range(_BISECTIONS):
        time = sqrt(low) * sqrt(high)
        distance = _move_for(work, time)
        cost = cost_of_distance(work, distance)
        if cost < work.ambiguity.largest_cost / 2 and distance * distance / time > price * p * cost:
            low = time
        else:
            high = time
    return _move_for(work, low)


@unit_if(uses_exchange)
def linear_response(work: Workspace, sample: int, price: float) -> float:
    """Write the best point for the slopes `climb.gradient` to `climb.target`. Return its cost."""
    state, support, kind = work.climb, work.support, work.metric.kind
    slopes, origin = state.gradient, work.candidates.points[work.candidates.sample_columns[sample]]
    for j in range(len(slopes)):
        side = support.upper[j] if slopes[j] > 0 else support.lower[j]
        state.room[j] = abs(side - origin[j]) if abs(slopes[j]) > 0 else 0.0
        state.target[j] = 0.0  # Until the end, this holds the length of the coordinate's move.
    if kind == MANHATTAN or len(slopes) == 1:
        distance = _move_in_turn(work, price)
    elif kind == CHEBYSHEV:
        distance = _move_equally(work, price)
    else:
        distance = _move_in_proportion(work, price)
    for j in range(len(slopes)):
        move = state.target[j]
        if 0 < state.room[j] <= move:
            state.target[j] = support.upper[j] if slopes[j] > 0 else support.lower[j]
        else:
            state.target[j] = origin[j] + (move if slopes[j] > 0 else -move)
    return cost_of_distance(work, distance)


@unit_if(_uses_pieces)
def compute_pieces(work: Workspace) -> None:
    """Compute the pieces' intercepts and slopes, for the current state and controls."""
    pieces = work.responses.pieces
    for j in range(pieces.coordinates):
        pieces.scalars[j] = work.scalars[j]
    for j in range(len(work.best.controls)):
        pieces.scalars[pieces.coordinates + 1 + j] = work.scalars[work.tape.first_control + j]
    run_scalars(pieces.code, 0, len(pieces.code), pieces.scalars)


@unit_if(_uses_pieces)
def respond_to_pieces(work: Workspace, price: float, row: int) -> None:
    """Write each sample's exact best response to a row of the assignments."""
    pieces, state, known, rows = work.responses.pieces, work.climb, work.assignments, work.rows
    dimension = len(state.gradient)
    for i in range(len(work.ambiguity.weights)):
        column, best, best_cost = free_column(work, i), -np.inf, 0.0
        for j in range(dimension):
            rows[j, column] = rows[j, work.candidates.sample_columns[i]]
        for k in range(len(pieces.intercepts)):
            gain = pieces.scalars[pieces.intercepts[k]]
            if not gain > -np.inf:
                continue  # This piece does not apply to the current state and controls.
            for j in range(dimension):
                state.gradient[j] = pieces.scalars[pieces.slopes[k, j]]
            cost = linear_response(work, i, price)
            for j in range(dimension):
                gain += state.gradient[j] * state.target[j]
            gain -= price * cost
            if gain > best or (gain == best and cost < best_cost):
                best, best_cost = gain, cost
                for j in range(dimension):
                    rows[j, column] = state.target[j]
        known.columns[row, i], known.costs[row, i] = column, best_cost
    run_columns(work, work.tape.point_code, work.candidates.shared, work.candidates.total)
    compute_losses(work, work.candidates.shared, work.candidates.total)
