"""Climb from a point to a local maximum of one sample's gain over the support:

    gain(w) = loss(w) - price * d(w, sample)**p.

Each iteration takes central differences, and then tries steps of several lengths in two directions.
One leads to the exact best response if the loss were linear, as in the conditional gradient method,
and copes with the kink of d at the sample. The other is that of steepest ascent.

Source: Bertsekas, "Nonlinear Programming" (1999), for both directions.
"""

from __future__ import annotations

import numpy as np

from wdrc_dsl.routes.grid.native.kernels.affine import linear_response, uses_exchange
from wdrc_dsl.routes.grid.native.kernels.exchange_data import BY_CLIMBS
from wdrc_dsl.routes.grid.native.kernels.inputs import CHEBYSHEV, EUCLIDEAN, FINITE, SYMBOLIC
from wdrc_dsl.routes.grid.native.kernels.interpreter import copy_point, run_columns, run_scalars
from wdrc_dsl.routes.grid.native.kernels.jit import kernel, sqrt, unit_if
from wdrc_dsl.routes.grid.native.kernels.losses import compute_losses
from wdrc_dsl.routes.grid.native.kernels.responses import cost_of_distance
from wdrc_dsl.routes.grid.native.kernels.workspace import NONE, STEP_LENGTHS, Workspace

_MOST_ITERATIONS = 60
_DIFFERENCE = 1e-6  # The step of a finite difference, as a share of the support's width.
_SHRINK = 0.4  # Each trial step is this share of the one before it.
_GROW = 10  # If the longest step was the best, the next iteration's steps grow by this factor.
_SHORTEST_REACH = 1e-5  # A climb ends if steps below this share of the full one still overshoot.
_RELATIVE_GAIN = 1e-6  # However rough the sweep, a gain above this share of the value counts.
_ROUNDING = 1e-14  # A gain this small, relative to the value, is rounding error.
_TINY = 1e-300  # This keeps a denominator from being zero.
_LEAST_DIFFERENCE = 4e-15  # A difference spans at least this share of a coordinate's magnitude.


def uses_climbs(work: Workspace) -> bool:
    """Return whether the exchange method finds its points by climbs."""
    return uses_exchange(work) and work.responses.method == BY_CLIMBS


@kernel
def stopping_gain(work: Workspace, value: float) -> float:
    """Return the gain on a value below which the exchange method stops."""
    return min(work.search.accuracy, _RELATIVE_GAIN * abs(value))


@unit_if(lambda work: uses_exchange(work) or work.candidates.boundary_pairs > 0)
def transport_cost(work: Workspace, sample: int, column: int) -> float:
    """Return the cost of moving a sample to the point in a column."""
    rows, origin = work.rows, work.candidates.sample_columns[sample]
    metric, dimension, total = work.metric, len(work.support.lower), 0.0
    if metric.kind == SYMBOLIC:
        scalars = work.climb.metric_scalars
        for j in range(dimension):
            scalars[j], scalars[dimension + j] = rows[j, column], rows[j, origin]
        run_scalars(metric.code, 0, len(metric.code), scalars)
        return cost_of_distance(work, scalars[len(scalars) - 1])
    for j in range(dimension):
        gap = abs(rows[j, column] - rows[j, origin])
        if metric.kind == CHEBYSHEV:
            total = max(total, gap)
        elif metric.kind == EUCLIDEAN:
            total += gap * gap
        else:
            total += gap
    return cost_of_distance(work, sqrt(total) if metric.kind == EUCLIDEAN else total)


@kernel
def set_coordinate(work: Workspace, j: int, column: int, value: float) -> None:
    """Set coordinate j of a point to the nearest value in the support."""
    support = work.support
    value = min(max(value, support.lower[j]), support.upper[j])
    work.rows[j, column] = np.rint(value) if support.integer[j] else value


@kernel
def net_gain(work: Workspace, sample: int, column: int, price: float) -> float:
    """Return the loss at a point, less the charge for moving a sample there."""
    cost = transport_cost(work, sample, column)
    return work.loss[column] - price * cost if cost < np.inf else -np.inf


@kernel
def first_probe(work: Workspace) -> int:
    """Return the first column of the trial points."""
    return work.candidates.total + len(work.previous.weights)


@unit_if(uses_climbs)
def probe_axes(work: Workspace, column: int, share: float) -> None:
    """Find the loss a share of the support's width up and down each axis from a point."""
    rows, support, probes = work.rows, work.support, first_probe(work)
    dimension = len(support.lower)
    for axis in range(dimension):
        up, down = probes + 2 * axis, probes + 2 * axis + 1
        for j in range(dimension):
            rows[j, up] = rows[j, down] = rows[j, column]
        length = share * (support.upper[axis] - support.lower[axis])
        length = max(length, _LEAST_DIFFERENCE * abs(rows[axis, column]))
        if support.integer[axis]:
            length = max(length, 1.0)
        set_coordinate(work, axis, up, rows[axis, column] + length)
        set_coordinate(work, axis, down, rows[axis, column] - length)
    run_columns(work, work.tape.point_code, probes, probes + 2 * dimension)
    compute_losses(work, probes, probes + 2 * dimension)


@unit_if(uses_climbs)
def climb(work: Workspace, sample: int, column: int, price: float) -> None:
    """Improve the point in a column, in place. Its loss must be known."""
    rows, loss, state, support = work.rows, work.loss, work.climb, work.support
    dimension, origin = len(support.lower), work.candidates.sample_columns[sample]
    # The trial points come in pairs: first the probes up and down each axis, and then for each step
    # length the steps in the two directions.
    probes = first_probe(work)
    steps = probes + 2 * dimension
    stop = steps + 2 * STEP_LENGTHS
    best = net_gain(work, sample, column, price)
    if best == -np.inf:
        return
    reach = 1.0
    for _ in range(_MOST_ITERATIONS):
        probe_axes(work, column, _DIFFERENCE)
        before, winner, steepest = best, NONE, _TINY
        for j in range(dimension):
            up, down = probes + 2 * j, probes + 2 * j + 1
            above = net_gain(work, sample, up, price)
            below = net_gain(work, sample, down, price)
            uphill = up if above > below else down
            if max(above, below) > best:
                best, winner = max(above, below), uphill
            gap = max(rows[j, up] - rows[j, down], _TINY)
            width = support.upper[j] - support.lower[j]
            blocked = rows[j, uphill] == rows[j, column] or min(above, below) == -np.inf
            state.gradient[j] = (loss[up] - loss[down]) / gap
            state.ascent[j] = 0.0 if blocked else (above - below) / gap * width * width
            state.target[j] = rows[j, origin]
            steepest = max(steepest, abs(state.ascent[j]) / max(width, _TINY))
        if work.metric.kind != SYMBOLIC:
            linear_response(work, sample, price)

        for shrinks in range(STEP_LENGTHS):
            share, trial = reach * _SHRINK**shrinks, steps + 2 * shrinks
            for j in range(dimension):
                here = rows[j, column]
                set_coordinate(work, j, trial, here + share * (state.target[j] - here))
                set_coordinate(work, j, trial + 1, here + share * state.ascent[j] / steepest)
        run_columns(work, work.tape.point_code, steps, stop)
        compute_losses(work, steps, stop)
        for trial in range(steps, stop):
            gain = net_gain(work, sample, trial, price)
            if gain > best:
                best, winner = gain, trial

        if winner != NONE:
            copy_point(work, winner, column)
        tolerance = stopping_gain(work, best) + _ROUNDING * abs(best)
        if best > FINITE or best - before <= tolerance * _DIFFERENCE:
            return  # Not even a probe gains, so the point is stationary.
        if winner < steps:
            # Only a probe gained, so all of the steps overshot.
            if reach < _SHORTEST_REACH:
                return
            reach *= _SHRINK**STEP_LENGTHS
        elif best - before <= tolerance:
            return
        elif winner < steps + 2:
            reach = min(1.0, _GROW * reach)
