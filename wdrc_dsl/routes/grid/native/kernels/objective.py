"""The worst-case cost of the current controls u:

    J(u) = certain_cost(u) + max over Q of (E_Q[loss(u, w)] - penalty(Q)).

Q ranges over the ambiguity set, and the penalty is zero except under a Wasserstein penalty. The set
does not depend on the control or the state. So the previous worst case is in the set too, and gives
a lower bound on J(u) for the price of a plain expectation. Most controls need no more than that.

If the table has margins, controls that can lead out of the feasible set are infeasible. The search
for the safest controls has another objective: the larger of `certain_cost`, which is then the
violation of the constraints, and the margin of the next state.
"""

from __future__ import annotations

import math

import numpy as np

from wdrc_dsl.routes.grid.native.kernels.faults import note_fault
from wdrc_dsl.routes.grid.native.kernels.groups import Floats1D
from wdrc_dsl.routes.grid.native.kernels.inputs import (
    BALL,
    FINITE,
    INFEASIBLE,
    INFINITE,
    NOMINAL,
    PENALTY,
)
from wdrc_dsl.routes.grid.native.kernels.interpreter import copy_point
from wdrc_dsl.routes.grid.native.kernels.jit import kernel, unit
from wdrc_dsl.routes.grid.native.kernels.losses import compute_losses
from wdrc_dsl.routes.grid.native.kernels.margins import next_margin
from wdrc_dsl.routes.grid.native.kernels.recourse_calls import recourse_margin
from wdrc_dsl.routes.grid.native.kernels.reweighting import reweight
from wdrc_dsl.routes.grid.native.kernels.transport import transport
from wdrc_dsl.routes.grid.native.kernels.workspace import NAN_COST, UNBOUNDED_GAIN, Workspace

_LARGEST_HASH = 1e15  # A float up to this size converts to an integer safely.


@kernel
def _expectation(work: Workspace, weights: Floats1D, start: int) -> float:
    """Return the expected loss on the columns from `start`. Any infinite loss makes it infinite."""
    stop = start + len(weights)
    infinite_loss = compute_losses(work, start, stop)
    total, losses = 0.0, work.loss[start:stop]
    for i in range(len(weights)):
        total += weights[i] * losses[i]
    return max(total, infinite_loss) if infinite_loss > 0 else total


@kernel
def _nominal_expectation(work: Workspace) -> float:
    """Return the expected loss under the samples, from the memo if it is there.

    The loss often depends on the state and the controls through a few scalars alone, such as the
    stock after ordering. Integer controls meet the same values of those again and again.
    """
    memo, keys, scalars, offset = work.memo, work.tape.memo_keys, work.scalars, work.cells.offset
    has_memo, row = len(memo.losses) > 0, 0
    if has_memo:
        hashed = float(offset)
        for j in range(len(keys)):
            hashed = 3 * hashed + scalars[keys[j]]
        if abs(hashed) < _LARGEST_HASH:
            row = int(abs(hashed)) & (len(memo.losses) - 1)
        found = memo.offsets[row] == offset
        for j in range(len(keys)):
            found &= memo.keys[row, j] == scalars[keys[j]]
        if found:
            return memo.losses[row]
    value = _expectation(work, work.ambiguity.weights, 0)
    if has_memo:
        for j in range(len(keys)):
            memo.keys[row, j] = scalars[keys[j]]
        memo.offsets[row], memo.losses[row] = offset, value
    return value


@kernel
def remember_worst_case(work: Workspace) -> None:
    """Keep the current worst case as the previous one, which gives the lower bounds."""
    worst, previous = work.worst, work.previous
    for i in range(len(worst.columns)):
        copy_point(work, worst.columns[i], work.candidates.total + i)
        previous.weights[i] = worst.weights[i]
    previous.penalty = worst.penalty


@kernel
def keep_if_best(work: Workspace, value: float) -> None:
    """Keep the current controls and their worst case, if their value is the best so far."""
    best, worst = work.best, work.worst
    if value >= best.value:
        return
    best.value, best.split, best.multiplier = value, worst.split, worst.multiplier
    for j in range(len(best.controls)):
        best.controls[j] = work.scalars[work.tape.first_control + j]
        best.shares[j] = work.search.shares[j]
    for i in range(len(best.weights)):
        best.weights[i] = worst.weights[i]
        for j in range(best.atoms.shape[1]):
            best.atoms[i, j] = work.rows[j, worst.columns[i]]


@unit
def objective(work: Workspace, cutoff: float) -> float:
    """Return the worst-case cost, or else a lower bound on it that is at least `cutoff`."""
    certain, kind = work.scalars[work.tape.certain_cost], work.ambiguity.kind
    margins = work.table.margins
    if work.recourse.present:
        # The search for the recourse keeps the next state in the feasible set.
        if margins.minimise:
            value = recourse_margin(work)
            keep_if_best(work, value)
            return value
    elif len(margins.values) > 0:
        if margins.minimise:
            value = max(certain, next_margin(work, certain), margins.lowest)
            keep_if_best(work, value)
            return value
        excess = next_margin(work, 0.0) - margins.tolerance
        if excess > 0:
            keep_if_best(work, INFEASIBLE * excess)
            return INFEASIBLE * excess
    if not abs(certain) < FINITE:
        if not certain > 0:
            fault = NAN_COST if math.isnan(certain) else UNBOUNDED_GAIN
            note_fault(work, fault, 0, work.candidates.sample_columns[0])
        value = INFINITE
    elif kind == NOMINAL:
        value = certain + _nominal_expectation(work)
    else:
        worst, previous, candidates = work.worst, work.previous, work.candidates.total
        if cutoff < np.inf:
            bound = certain + _expectation(work, previous.weights, candidates) - previous.penalty
            if bound >= cutoff:
                return bound
        infinite_loss = compute_losses(work, 0, candidates)
        if infinite_loss > 0:
            # The adversary can give some probability to any point, so one infinite loss decides.
            value = infinite_loss
        else:
            if kind in (BALL, PENALTY):
                transport(work)
            else:
                reweight(work)
            value = certain - worst.penalty
            for i in range(len(worst.columns)):
                value += worst.weights[i] * work.loss[worst.columns[i]]
            if value < cutoff:
                remember_worst_case(work)
    keep_if_best(work, value)
    return value
