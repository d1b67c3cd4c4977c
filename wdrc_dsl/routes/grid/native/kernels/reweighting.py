"""The worst case of the sets that keep the samples and change their weights."""

from __future__ import annotations

import math

import numpy as np

from wdrc_dsl.routes.grid.native.kernels import workspace as ws
from wdrc_dsl.routes.grid.native.kernels.jit import call_address, kernel, unit
from wdrc_dsl.routes.grid.native.kernels.workspace import Work


@kernel
def _sort(k: Work) -> None:
    """Order the samples from the worst loss to the best, by Shell's method."""
    order, loss, gap = k.order, k.loss, len(k.order)
    while gap > 1:
        gap = gap // 3 + 1 if gap > 2 else 1
        for i in range(gap, len(order)):
            item, j = order[i], i
            while j >= gap and loss[order[j - gap]] < loss[item]:
                order[j] = order[j - gap]
                j -= gap
            order[j] = item


@kernel
def _tail(k: Work) -> None:
    """Fill probability from the worst loss down: for CVaR, or after a total-variation shift."""
    _sort(k)
    left = 1.0
    for rank in range(len(k.order)):
        i = k.order[rank]
        if k.adversary == ws.CVAR:
            wanted = k.weights[i] / k.size
        else:
            wanted = k.weights[i] + (k.size if rank == 0 else 0.0)
            k.multiplier = k.loss[k.order[0]] - k.loss[i] if left > 0 else k.multiplier
        k.plan_weights[i] = min(wanted, left)
        left -= k.plan_weights[i]


@kernel
def _tilt(k: Work) -> None:
    """Tilt the weights exponentially until their divergence is the radius (safeguarded Newton)."""
    weights, loss, out, count = k.weights, k.loss, k.plan_weights, len(k.weights)
    top, bottom, top_mass = loss[0], loss[0], 0.0
    for i in range(count):
        top, bottom = max(top, loss[i]), min(bottom, loss[i])
    for i in range(count):
        top_mass += weights[i] if loss[i] == top else 0.0
    if top == bottom or k.size >= -math.log(top_mass):
        for i in range(count):
            out[i] = weights[i] / top_mass if loss[i] == top else 0.0
        k.multiplier = 0.0
        return
    rate, low, high = 3 * math.sqrt(k.size) / (top - bottom), 0.0, np.inf
    for _ in range(200):
        total = mean = square = 0.0
        for i in range(count):
            out[i] = weights[i] * math.exp(rate * (loss[i] - top))
            total += out[i]
        for i in range(count):
            out[i] /= total
            mean += out[i] * (loss[i] - top)
            square += out[i] * (loss[i] - top) ** 2
        k.multiplier = 1 / rate
        excess = rate * mean - math.log(total) - k.size
        if abs(excess) <= 1e-15 + 1e-13 * k.size or high - low <= 1e-14 * rate:
            return
        low, high = (low, rate) if excess > 0 else (rate, high)
        newton = rate - excess / (rate * (square - mean * mean))
        ceiling = min(high, 8 * rate)
        rate = newton if low < newton < ceiling else (low + ceiling) / 2


@unit
def reweight(k: Work) -> None:
    """Write the worst-case weights for the current losses."""
    if k.adversary == ws.CUSTOM:
        call_address(k.callback, 0.0, 0.0, 0.0)
    elif k.adversary == ws.KL:
        _tilt(k)
    else:
        _tail(k)
