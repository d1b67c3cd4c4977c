"""The loss at disturbance points: the stage cost plus the interpolated value of the next state."""

from __future__ import annotations

import numpy as np

from wdrc_dsl.routes.grid.native.kernels import workspace as ws
from wdrc_dsl.routes.grid.native.kernels.interpreter import read, run_columns
from wdrc_dsl.routes.grid.native.kernels.jit import kernel, unit
from wdrc_dsl.routes.grid.native.kernels.workspace import Work

_ON_NODE = 1e-9


@kernel
def fault(k: Work, kind: int, index: int, column: int) -> None:
    """Record the first fault of a sweep, with the controls and the disturbance that caused it."""
    point, controls = k.fault_point, len(k.unit)
    if point[0] == 0:
        point[0], point[1] = kind, index
        for j in range(controls):
            point[2 + j] = k.scalars[k.first_control + j]
        for j in range(len(k.box)):
            point[2 + controls + j] = k.rows[j, column]


@kernel
def _position(k: Work, axis: int, y: float) -> float:
    """Return the place of `y` among uneven nodes, in units of cells."""
    nodes, low = k.nodes, k.axes[axis, 2]
    first, high = low, low + k.axes[axis, 0] - 1
    while high - low > 1:
        middle = (low + high) >> 1
        if y >= nodes[middle]:
            low = middle
        else:
            high = middle
    return low - first + (y - nodes[low]) / (nodes[high] - nodes[low])


@kernel
def _locate(k: Work, axis: int, slot: int, start: int, stop: int) -> None:
    """Add one axis to each column's cell, and put its fraction of a cell in row `slot`."""
    operand, stride, blended = k.next_state[axis], k.axes[axis, 1], k.axes[axis, 4]
    top = k.axes[axis, 0] - 1.0
    origin, density = k.spacing[axis, 0], k.spacing[axis, 1]
    out, cell = k.fraction[slot], k.cell
    first, last = np.uint64(start), np.uint64(stop)
    if k.axes[axis, 2] >= 0:
        for j in range(start, stop):
            out[j] = _position(k, axis, read(k, operand, j))
    elif operand >= 0:
        source = k.rows[operand]
        for i in range(first, last):
            out[i] = (source[i] - origin) * density
    else:
        place = (k.scalars[~operand] - origin) * density
        for i in range(first, last):
            out[i] = place
    if k.axes[axis, 3] | k.has_infinite:
        # Rounding must not give weight to a neighbour, which may be infinite.
        fractional = False
        for i in range(first, last):
            whole = np.rint(out[i])
            close = abs(out[i] - whole) < _ON_NODE
            fractional |= not close
            out[i] = whole if close else out[i]
        if fractional and k.axes[axis, 3]:
            for j in range(start, stop):
                if out[j] != np.rint(out[j]):
                    fault(k, ws.FRACTIONAL_STATE if out[j] == out[j] else ws.NAN_STATE, axis, j)
    low, high = (-np.inf, np.inf) if k.extrapolate else (0.0, top)
    last_cell = top - blended
    for i in range(first, last):
        place = out[i]
        index = np.floor(min(place if place > 0 else 0.0, last_cell))
        place = low if place < low else (high if place > high else place)
        out[i] = place - index
        cell[i] += np.int64(index) * stride


@kernel
def _interpolate(k: Work, count: int, start: int, stop: int) -> None:
    """Set `loss` to the multilinear interpolant over `count` axes."""
    table, cell, loss, corners, fraction = k.table, k.cell, k.loss, k.corners, k.fraction
    first, last = np.uint64(start), np.uint64(stop)
    if count == 0:
        for i in range(first, last):
            loss[i] = table[np.uint64(cell[i])]
    elif count == 1:
        step = np.uint64(corners[1])
        for i in range(first, last):
            at, s = np.uint64(cell[i]), fraction[0, i]
            loss[i] = (1 - s) * table[at] + s * table[at + step]
    elif count == 2:
        step, leap = np.uint64(corners[1]), np.uint64(corners[2])
        for i in range(first, last):
            at, s, t = np.uint64(cell[i]), fraction[0, i], fraction[1, i]
            below = (1 - s) * table[at] + s * table[at + step]
            above = (1 - s) * table[at + leap] + s * table[at + leap + step]
            loss[i] = (1 - t) * below + t * above
    else:
        blend = k.blend
        for corner in range(len(corners) >> 1):
            near, far, out = corners[2 * corner], corners[2 * corner + 1], blend[corner]
            for i in range(first, last):
                s = fraction[0, i]
                out[i] = (1 - s) * table[np.uint64(cell[i] + near)]
                out[i] += s * table[np.uint64(cell[i] + far)]
        for slot in range(1, count):
            for corner in range(len(corners) >> (slot + 1)):
                out = blend[corner] if slot < count - 1 else loss
                lower, upper, share = blend[2 * corner], blend[2 * corner + 1], fraction[slot]
                for i in range(first, last):
                    out[i] = (1 - share[i]) * lower[i] + share[i] * upper[i]


@unit
def compute_losses(k: Work, start: int, stop: int) -> float:
    """Fill `loss` on a run of columns. Return the largest if one is infinite, else zero."""
    run_columns(k, True, start, stop)
    loss, cell, offset = k.loss, k.cell, k.offset
    first, last = np.uint64(start), np.uint64(stop)
    for i in range(first, last):
        cell[i] = offset
    count = 0
    for axis in range(len(k.axes)):
        _locate(k, axis, count, start, stop)
        count += k.axes[axis, 4]
    _interpolate(k, count, start, stop)
    ordinary = True
    if k.cost >= 0:
        costs = k.rows[k.cost]
        for i in range(first, last):
            loss[i] += costs[i]
            ordinary &= abs(loss[i]) < ws.FINITE
    else:
        cost = k.scalars[~k.cost]
        for i in range(first, last):
            loss[i] += cost
            ordinary &= abs(loss[i]) < ws.FINITE
    return 0.0 if ordinary else _settle(k, start, stop)


@kernel
def _settle(k: Work, start: int, stop: int) -> float:
    """Turn infinite losses into large ones, and NaN into a fault. Return the largest."""
    largest = ws.FINITE
    for j in range(start, stop):
        cost, loss = read(k, k.cost, j), k.loss[j]
        if abs(loss) < ws.FINITE:
            continue
        if cost != cost:
            fault(k, ws.NAN_COST, 0, j)
        elif cost < -ws.FINITE:
            fault(k, ws.UNBOUNDED_GAIN, 0, j)
        elif cost < ws.FINITE and loss != loss:
            fault(k, ws.NAN_STATE, 0, j)
        k.loss[j] = abs(loss) if abs(loss) < ws.NO_CONTROL else ws.INFINITE
        largest = max(largest, k.loss[j])
    return largest
