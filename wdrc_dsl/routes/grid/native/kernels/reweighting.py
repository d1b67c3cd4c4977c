"""The worst case of the sets that keep the samples and change their weights.

With the nominal weights q and the losses l, each kernel maximises sum_i r_i l_i over the
probability vectors r in its set:

    CVaR at the level a     r_i <= q_i / a                     Fill r from the largest loss down.
    total variation         sum_i |r_i - q_i| / 2 <= radius    Move mass from the smallest losses
                                                               to the largest.
    Kullback-Leibler        sum_i r_i log(r_i / q_i) <= radius Take r_i in proportion to
                                                               q_i exp(rate * l_i).

A new set needs a kind in `inputs`, a kernel here that writes `work.worst.weights`, and a branch in
`reweight`.

Sources: Rockafellar and Uryasev, "Optimization of conditional value-at-risk" (2000); Iyengar,
"Robust dynamic programming" (2005).
"""

from __future__ import annotations

import numpy as np

from wdrc_dsl.routes.grid.native.kernels.groups import Floats1D, Ints1D
from wdrc_dsl.routes.grid.native.kernels.inputs import CUSTOM, CVAR, KL, NOMINAL
from wdrc_dsl.routes.grid.native.kernels.jit import call_address, exp, kernel, log, sqrt, unit_if
from wdrc_dsl.routes.grid.native.kernels.responses import moves_samples
from wdrc_dsl.routes.grid.native.kernels.workspace import Workspace

_MOST_NEWTON_STEPS = 200
_MOST_GROWTH = 8  # One step multiplies the rate by no more than this.
# The divergence must meet the radius to within these absolute and relative errors.
_DIVERGENCE_ABSOLUTE, _DIVERGENCE_RELATIVE = 1e-15, 1e-13
_RATE_RESOLUTION = 1e-14  # A bracket this narrow, relative to the rate, cannot shrink further.


@kernel
def _sort(order: Ints1D, loss: Floats1D) -> None:
    """Order the samples from the largest loss to the smallest, by Shell's method."""
    gap = len(order)
    while gap > 1:
        gap = gap // 3 + 1 if gap > 2 else 1
        for i in range(gap, len(order)):
            item, j = order[i], i
            while j >= gap and loss[order[j - gap]] < loss[item]:
                order[j] = order[j - gap]
                j -= gap
            order[j] = item


@kernel
def _fill_from_largest(work: Workspace) -> None:
    """Hand out probability from the largest loss down, for CVaR or total variation."""
    ambiguity, worst, order, loss = work.ambiguity, work.worst, work.reweighting.order, work.loss
    _sort(order, loss)
    remaining = 1.0
    for rank in range(len(order)):
        i = order[rank]
        limit = ambiguity.weights[i]
        if ambiguity.kind == CVAR:
            limit /= ambiguity.size
        else:
            if rank == 0:
                limit += ambiguity.size
            if remaining > 0:
                worst.multiplier = loss[order[0]] - loss[i]
        worst.weights[i] = min(limit, remaining)
        remaining -= worst.weights[i]


@kernel
def _tilt(work: Workspace) -> None:
    """Tilt the weights exponentially, at the rate for which their divergence is the radius.

    Newton's method finds that rate, with bisection as a safeguard.
    """
    weights, radius = work.ambiguity.weights, work.ambiguity.size
    loss, out, count = work.loss, work.worst.weights, len(weights)
    largest, smallest, largest_mass = loss[0], loss[0], 0.0
    for i in range(count):
        largest, smallest = max(largest, loss[i]), min(smallest, loss[i])
    for i in range(count):
        if loss[i] == largest:
            largest_mass += weights[i]
    if largest == smallest or radius >= -log(largest_mass):
        # The radius allows all of the mass to sit on the largest loss.
        for i in range(count):
            out[i] = weights[i] / largest_mass if loss[i] == largest else 0.0
        work.worst.multiplier = 0.0
        return

    # For a small radius the rate is sqrt(2 radius) / deviation, and the deviation is at most half
    # of the range.
    rate, low, high = 3 * sqrt(radius) / (largest - smallest), 0.0, np.inf
    tolerance = _DIVERGENCE_ABSOLUTE + _DIVERGENCE_RELATIVE * radius
    for _ in range(_MOST_NEWTON_STEPS):
        total = mean = mean_square = 0.0
        for i in range(count):
            out[i] = weights[i] * exp(rate * (loss[i] - largest))
            total += out[i]
        for i in range(count):
            shifted = loss[i] - largest
            out[i] /= total
            mean += out[i] * shifted
            mean_square += out[i] * (shifted * shifted)
        work.worst.multiplier = 1 / rate
        excess = rate * mean - log(total) - radius
        if abs(excess) <= tolerance or high - low <= _RATE_RESOLUTION * rate:
            return
        if excess > 0:
            high = rate
        else:
            low = rate
        newton = rate - excess / (rate * (mean_square - mean * mean))
        ceiling = min(high, _MOST_GROWTH * rate)
        rate = newton if low < newton < ceiling else (low + ceiling) / 2


@unit_if(lambda work: work.ambiguity.kind != NOMINAL and not moves_samples(work))
def reweight(work: Workspace) -> None:
    """Write the worst-case weights for the current losses."""
    if work.ambiguity.kind == CUSTOM:
        call_address(work.reweighting.callback, 0.0, 0.0, 0.0)
    elif work.ambiguity.kind == KL:
        _tilt(work)
    else:
        _fill_from_largest(work)
