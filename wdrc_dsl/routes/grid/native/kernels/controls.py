"""Set the controls one level at a time, each within the interval that the earlier ones leave it.

An infeasible choice has the value ``INFEASIBLE * violation``, which leads a search towards the
feasible ones.
"""

from __future__ import annotations

import math

import numpy as np

from wdrc_dsl.routes.grid.native.kernels.faults import note_fault
from wdrc_dsl.routes.grid.native.kernels.inputs import FINITE, INFEASIBLE
from wdrc_dsl.routes.grid.native.kernels.interpreter import run_scalars
from wdrc_dsl.routes.grid.native.kernels.jit import call_address, kernel, unit
from wdrc_dsl.routes.grid.native.kernels.objective import keep_if_best
from wdrc_dsl.routes.grid.native.kernels.pieces import locate_piece
from wdrc_dsl.routes.grid.native.kernels.workspace import (
    NAN_CONSTRAINT,
    UNBOUNDED_CONTROL,
    Workspace,
)

_INTEGER_SLACK = 1e-9  # An integer this far outside its bounds still meets them.
_ROUNDING = 1e-14  # Bounds that cross by this share of their size leave a single point.
# A violation is clipped to this range, which keeps its penalty finite and above `NO_CONTROL`.
_LEAST_VIOLATION, _MOST_VIOLATION = 1e-30, 1e60


class Stopped(Exception):
    """The watching callback ended the search. The error that made it do so waits in Python."""


@kernel
def set_control(work: Workspace, level: int, value: float) -> None:
    """Set a control, and compute all that it makes known."""
    tape, watch = work.tape, work.watch
    watch.elapsed += 1
    if watch.elapsed == watch.period:
        watch.elapsed = 0
        if call_address(watch.callback, 0.0, 0.0, 0.0) != 0:
            raise Stopped
    work.scalars[tape.first_control + level] = value
    run_scalars(tape.scalar_code, tape.segments[level + 1], tape.segments[level + 2], work.scalars)


@kernel
def interval(work: Workspace, level: int) -> tuple[float, float, float]:
    """Return a control's bounds, and a penalty that is zero if the choices so far are feasible."""
    tape, scalars = work.tape, work.scalars
    low, high = scalars[tape.lower_bound[level]], scalars[tape.upper_bound[level]]
    violation = scalars[tape.violation[level]]
    if level < work.scan.integer_controls:
        low, high = np.ceil(low - _INTEGER_SLACK), np.floor(high + _INTEGER_SLACK)
    if violation == 0 and 0 <= high - low < FINITE:
        return low, high, 0.0
    if low - high > _ROUNDING * abs(high):
        violation = max(violation, low - high)
    if not violation > 0:
        if violation == 0 and abs(high - low) < FINITE:
            return low, low, 0.0
        undefined = math.isnan(low) or math.isnan(high) or math.isnan(violation)
        note_fault(work, NAN_CONSTRAINT if undefined else UNBOUNDED_CONTROL, level, 0)
        violation = 1.0
    penalty = INFEASIBLE * min(max(violation, _LEAST_VIOLATION), _MOST_VIOLATION)
    keep_if_best(work, penalty)
    return low, low, penalty


@unit
def set_share(work: Workspace, level: int, share: float) -> float:
    """Put a continuous control at a share of its interval, or of the chosen piece of that.

    Return the penalty of the next level, or of the piece if it is empty.
    """
    low = work.scalars[work.tape.lower_bound[level]]
    high = max(work.scalars[work.tape.upper_bound[level]], low)
    work.search.shares[level] = share
    if work.pieces.active:
        distance = locate_piece(work, level, low, high)
        if distance > 0:
            return INFEASIBLE * min(max(distance, _LEAST_VIOLATION), _MOST_VIOLATION)
        low, high = work.pieces.low[level], work.pieces.high[level]
    set_control(work, level, high if share == 1 else min(low + share * (high - low), high))
    _, _, penalty = interval(work, level + 1)
    return penalty
