"""Multilinear interpolation of the value table at the next states.

A point y lies in a cell of the mesh, a fraction s_a of the way across it along each axis a. Then

    v(y) = sum over the corners c in {0, 1}^d of  table[cell + c] * prod_a weight_a,

where weight_a is s_a if c_a = 1, and 1 - s_a otherwise. The sum is taken one axis at a time. Beyond
the mesh, y is clipped to it, or else s_a leaves [0, 1] and the outer cell is extended.

Source: Weiser and Zarantonello, "A note on piecewise linear and multilinear table interpolation in
many dimensions" (1988).
"""

from __future__ import annotations

import math

import numpy as np

from wdrc_dsl.routes.grid.native.kernels.faults import note_fault
from wdrc_dsl.routes.grid.native.kernels.groups import Floats1D
from wdrc_dsl.routes.grid.native.kernels.inputs import EVENLY_SPACED, Axes
from wdrc_dsl.routes.grid.native.kernels.interpreter import read
from wdrc_dsl.routes.grid.native.kernels.jit import kernel, unit_if, unsigned
from wdrc_dsl.routes.grid.native.kernels.workspace import FRACTIONAL_STATE, NAN_STATE, Workspace

_ON_NODE = 1e-9  # A point that is this share of a cell from a node counts as on it.


@kernel
def _position(axes: Axes, axis: int, y: float) -> float:
    """Return the position of `y` among unevenly spaced nodes, in units of cells."""
    nodes, first = axes.nodes, axes.first_node[axis]
    low, high = first, first + axes.counts[axis] - 1
    while high - low > 1:
        middle = (low + high) >> 1
        if y >= nodes[middle]:
            low = middle
        else:
            high = middle
    return low - first + (y - nodes[low]) / (nodes[high] - nodes[low])


@kernel
def _locate(work: Workspace, axis: int, row: int, start: int, stop: int, for_margin: bool) -> None:
    """Add one axis to each column's cell, and write a row of `Cells.fractions`."""
    axes, location = work.axes, work.tape.next_state[axis]
    origin, density, is_integer = axes.origins[axis], axes.densities[axis], axes.integer[axis]
    out, cell = work.cells.fractions[row], work.cells.index
    first, last = unsigned(start), unsigned(stop)

    # First `out` holds the position along the axis, in units of cells.
    if axes.first_node[axis] != EVENLY_SPACED:
        for j in range(start, stop):
            out[j] = _position(axes, axis, read(work, location, j))
    elif location >= 0:
        source = work.rows[location]
        for i in range(first, last):
            out[i] = (source[i] - origin) * density
    else:
        position = (work.scalars[~location] - origin) * density
        for i in range(first, last):
            out[i] = position

    if is_integer | for_margin | work.table.has_infinite:
        # Rounding must not give weight to a neighbour, which may be infeasible.
        between_nodes = False
        for i in range(first, last):
            nearest = np.rint(out[i])
            on_node = abs(out[i] - nearest) < _ON_NODE
            between_nodes |= not on_node
            out[i] = nearest if on_node else out[i]
        if between_nodes and is_integer and not for_margin:
            for j in range(start, stop):
                if out[j] != np.rint(out[j]):
                    note_fault(work, NAN_STATE if math.isnan(out[j]) else FRACTIONAL_STATE, axis, j)

    # A position that is NaN goes to the first cell, and leaves a fraction that is NaN.
    stride, last_node = axes.strides[axis], axes.counts[axis] - 1.0
    last_cell = last_node - 1 if axes.interpolated[axis] else last_node
    low, high = (-np.inf, np.inf) if axes.extrapolate and not for_margin else (0.0, last_node)
    for i in range(first, last):
        position = out[i]
        index = np.floor(min(position if position > 0 else 0.0, last_cell))
        clipped = low if position < low else (high if position > high else position)
        out[i] = clipped - index
        cell[i] += np.int64(index) * stride


@kernel
def locate_cells(work: Workspace, start: int, stop: int, for_margin: bool) -> int:
    """Find the cell of each column's next state. Return the number of interpolated axes.

    A margin is never extrapolated. It may be asked for at controls that break the constraints, so
    their next states are not faults.
    """
    cell, offset = work.cells.index, work.cells.offset
    for i in range(unsigned(start), unsigned(stop)):
        cell[i] = offset
    dimension, interpolated = 0, work.axes.interpolated
    for axis in range(len(interpolated)):
        _locate(work, axis, dimension, start, stop, for_margin)
        if interpolated[axis]:
            dimension += 1
    return dimension


def has_gates(work: Workspace) -> bool:
    """Return whether the table counts only where the process goes on."""
    return len(work.tape.gates) > 0


@unit_if(has_gates)
def interpolate_through_gates(
    work: Workspace, dimension: int, start: int, stop: int, for_margin: bool
) -> None:
    """Set `loss` to the sum of the tables whose gates are open, or to their largest margin."""
    tables = work.table.margins.values if for_margin else work.table.values
    gates, total = work.tape.gates, work.rows[work.tape.row_count - 1]
    size = len(tables) // len(gates)
    for j in range(start, stop):
        total[j] = -np.inf if for_margin else 0.0
    for gate in range(len(gates)):
        interpolate(work, tables[gate * size : (gate + 1) * size], dimension, start, stop)
        for j in range(start, stop):
            if read(work, gates[gate], j) == 0:
                continue
            if not for_margin:
                total[j] += work.loss[j]
            elif not work.loss[j] <= total[j]:
                total[j] = work.loss[j]
    for j in range(start, stop):
        work.loss[j] = total[j]


@kernel
def interpolate(work: Workspace, table: Floats1D, dimension: int, start: int, stop: int) -> None:
    """Set `loss` to the table's interpolant in the located cells, which have `dimension` axes."""
    corners, loss = work.axes.corners, work.loss
    cell, fractions = work.cells.index, work.cells.fractions
    first, last = unsigned(start), unsigned(stop)
    if dimension == 0:
        for i in range(first, last):
            loss[i] = table[unsigned(cell[i])]
    elif dimension == 1:
        along = unsigned(corners[1])
        for i in range(first, last):
            at, s = unsigned(cell[i]), fractions[0, i]
            loss[i] = (1 - s) * table[at] + s * table[at + along]
    elif dimension == 2:
        along, across = unsigned(corners[1]), unsigned(corners[2])
        for i in range(first, last):
            at, s, t = unsigned(cell[i]), fractions[0, i], fractions[1, i]
            below = (1 - s) * table[at] + s * table[at + along]
            above = (1 - s) * table[at + across] + s * table[at + across + along]
            loss[i] = (1 - t) * below + t * above
    else:
        # Each axis merges the corners in pairs, which halves their number.
        partial = work.cells.partial
        for pair in range(len(corners) >> 1):
            lower_corner, upper_corner = corners[2 * pair], corners[2 * pair + 1]
            out = partial[pair]
            for i in range(first, last):
                s = fractions[0, i]
                out[i] = (1 - s) * table[unsigned(cell[i] + lower_corner)]
                out[i] += s * table[unsigned(cell[i] + upper_corner)]
        for row in range(1, dimension):
            for pair in range(len(corners) >> (row + 1)):
                out = partial[pair] if row < dimension - 1 else loss
                lower, upper, share = partial[2 * pair], partial[2 * pair + 1], fractions[row]
                for i in range(first, last):
                    out[i] = (1 - share[i]) * lower[i] + share[i] * upper[i]
