"""The worst-case cost of the current controls.

The ambiguity set does not depend on the control or the state. So any earlier worst case, kept as
the cut, gives a lower bound at the price of a plain expectation, and most controls need no more.
"""

from __future__ import annotations

import numpy as np

from wdrc_dsl.arrays import Floats
from wdrc_dsl.routes.grid.native.kernels import workspace as ws
from wdrc_dsl.routes.grid.native.kernels.exchange import copy_point
from wdrc_dsl.routes.grid.native.kernels.jit import kernel, unit
from wdrc_dsl.routes.grid.native.kernels.losses import compute_losses, fault
from wdrc_dsl.routes.grid.native.kernels.reweighting import reweight
from wdrc_dsl.routes.grid.native.kernels.transport import transport
from wdrc_dsl.routes.grid.native.kernels.workspace import Work


@kernel
def _expectation(k: Work, weights: Floats, start: int) -> float:
    stop = start + len(weights)
    infinite = compute_losses(k, start, stop)
    total, losses = 0.0, k.loss[start:stop]
    for i in range(len(weights)):
        total += weights[i] * losses[i]
    return max(total, infinite) if infinite else total


@kernel
def _nominal(k: Work) -> float:
    """Return the expected loss under the samples, from the memo if it is there."""
    keys, count = k.memo_keys, len(k.memo_keys)
    row, known = k.scalars, False
    if len(k.memo):
        mixed = float(k.offset)
        for j in range(count):
            mixed = 3 * mixed + k.scalars[keys[j]]
        row = k.memo[np.int64(min(abs(mixed), 1e15)) & (len(k.memo) - 1)]
        known = row[count] == k.offset
        for j in range(count):
            known &= row[j] == k.scalars[keys[j]]
    value = row[count + 1] if known else _expectation(k, k.weights, 0)
    if len(k.memo) and not known:
        for j in range(count):
            row[j] = k.scalars[keys[j]]
        row[count], row[count + 1] = k.offset, value
    return value


@kernel
def keep_cut(k: Work) -> None:
    """Make the current plan the cut."""
    for i in range(len(k.plan_columns)):
        copy_point(k, k.plan_columns[i], k.width + i)
        k.cut_weights[i] = k.plan_weights[i]
    k.cut_charge = k.plan_charge


@kernel
def record(k: Work, value: float) -> None:
    """Keep the current controls and plan if their value is the best so far."""
    if value >= k.best:
        return
    k.best, k.best_split, k.best_multiplier = value, k.split, k.multiplier
    for j in range(len(k.unit)):
        k.best_controls[j], k.best_unit[j] = k.scalars[k.first_control + j], k.unit[j]
    for i in range(len(k.best_weights)):
        k.best_weights[i] = k.plan_weights[i]
        for j in range(len(k.box)):
            k.best_atoms[i, j] = k.rows[j, k.plan_columns[i]]


@unit
def objective(k: Work, cutoff: float) -> float:
    """Return the worst-case cost if it is below `cutoff`, else a lower bound that is not."""
    certain = k.scalars[k.certain_cost]
    if not abs(certain) < ws.FINITE:
        if not certain > 0:
            fault(k, ws.NAN_COST if np.isnan(certain) else ws.UNBOUNDED_GAIN, 0, k.home[0])
        value = ws.INFINITE
    elif k.adversary == ws.NOMINAL:
        value = certain + _nominal(k)
    else:
        if cutoff < np.inf:
            bound = certain + _expectation(k, k.cut_weights, k.width) - k.cut_charge
            if bound >= cutoff:
                return bound
        # The adversary can give some probability to any point, so one infinite loss decides.
        value = compute_losses(k, 0, k.width)
        if value == 0:
            if k.adversary <= ws.PENALTY:
                transport(k)
            else:
                reweight(k)
            value = certain - k.plan_charge
            for i in range(len(k.plan_columns)):
                value += k.plan_weights[i] * k.loss[k.plan_columns[i]]
            if value < cutoff:
                keep_cut(k)
    record(k, value)
    return value
