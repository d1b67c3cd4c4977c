"""Follow a ridge of one sample's gain, on which a climb stalls.

Where the loss has a kink, the gradient g jumps from side to side, and no step along it gains. The
r-algorithm shrinks space in the direction of each jump, until the steps run along the ridge. With
the matrix B of this change of coordinates, an iteration is

    move along B B' g until the gain falls, and let r = B' (new g - old g), scaled to length 1;
    B <- B (I - (1 - 1 / dilation) r r').

Coordinates are shares of the support's width. Source: Shor, "Minimization Methods for
Non-Differentiable Functions" (1985).
"""

from __future__ import annotations

import numpy as np

from wdrc_dsl.routes.grid.native.kernels.climb import (
    first_probe,
    net_gain,
    probe_axes,
    set_coordinate,
    uses_climbs,
)
from wdrc_dsl.routes.grid.native.kernels.groups import Floats1D
from wdrc_dsl.routes.grid.native.kernels.interpreter import copy_point, run_columns
from wdrc_dsl.routes.grid.native.kernels.jit import kernel, sqrt, unit_if
from wdrc_dsl.routes.grid.native.kernels.losses import compute_losses
from wdrc_dsl.routes.grid.native.kernels.workspace import Workspace

_MOST_STEPS = 400
_DILATION = 2.5
_FIRST_STEP = 1e-2
_GROW, _SHRINK = 1.5, 0.9  # A step grows while the gain rises, and shrinks if it falls at once.
_DIFFERENCE = 1e-8  # The step of a finite difference. The search ends at steps as short as this.
# Over this distance, the second differences of a loss with a kink exceed that share of the first.
_KINK_DISTANCE, _KINK_SHARE = 1e-4, 0.02


@kernel
def _is_on_kink(work: Workspace, column: int) -> bool:
    """Return whether the loss bends down sharply at a point, and all its coordinates are real."""
    probes, rows, loss = first_probe(work), work.rows, work.loss
    probe_axes(work, column, _KINK_DISTANCE)
    bend = change = 0.0
    for j in range(len(work.support.lower)):
        if work.support.integer[j]:
            return False
        up, down = probes + 2 * j, probes + 2 * j + 1
        change += abs(loss[up] - loss[column]) + abs(loss[down] - loss[column])
        if rows[j, down] < rows[j, column] < rows[j, up]:
            bend += 2 * loss[column] - loss[up] - loss[down]
    return bend > _KINK_SHARE * change


@kernel
def _visit(work: Workspace, sample: int, column: int, price: float) -> float:
    """Put the current position in a column, write the gradient there, and return the gain."""
    ridge, support, probes = work.ridge, work.support, first_probe(work)
    for j in range(len(ridge.position)):
        width = support.upper[j] - support.lower[j]
        set_coordinate(work, j, column, support.lower[j] + ridge.position[j] * width)
    run_columns(work, work.tape.point_code, column, column + 1)
    compute_losses(work, column, column + 1)
    probe_axes(work, column, _DIFFERENCE)
    steepest = 0.0
    for j in range(len(ridge.position)):
        up, down = probes + 2 * j, probes + 2 * j + 1
        rise = net_gain(work, sample, up, price) - net_gain(work, sample, down, price)
        gap = (work.rows[j, up] - work.rows[j, down]) / (support.upper[j] - support.lower[j])
        ridge.gradient[j] = rise / gap if gap > 0 else 0.0
        steepest = max(steepest, abs(ridge.gradient[j]))
    # Beyond a side of the support, the gradient leads back. So a side is one more ridge.
    for j in range(len(ridge.position)):
        if not 0 <= ridge.position[j] <= 1:
            ridge.gradient[j] = steepest if ridge.position[j] < 0 else -steepest
    return net_gain(work, sample, column, price)


@kernel
def _set_direction(work: Workspace, vector: Floats1D) -> bool:
    """Set ``unit = B' vector`` at length 1 and ``direction = B unit``. Say if that is possible."""
    ridge, squares = work.ridge, 0.0
    for j in range(len(vector)):
        entry = 0.0
        for i in range(len(vector)):
            entry += ridge.dilation[i, j] * vector[i]
        ridge.unit[j] = entry
        squares += entry * entry
    if not 0 < squares < np.inf:
        return False
    for j in range(len(vector)):
        ridge.unit[j] /= sqrt(squares)
    for i in range(len(vector)):
        entry = 0.0
        for j in range(len(vector)):
            entry += ridge.dilation[i, j] * ridge.unit[j]
        ridge.direction[i] = entry
    return True


@unit_if(uses_climbs)
def follow_ridge(work: Workspace, sample: int, column: int, price: float) -> None:
    """Improve the point in a column, in place, if it lies on a kink. Its loss must be known."""
    ridge, support, dimension = work.ridge, work.support, len(work.support.lower)
    if dimension == 1 or not _is_on_kink(work, column):
        return
    trial, best = first_probe(work) + 2 * dimension, net_gain(work, sample, column, price)
    for i in range(dimension):
        width = support.upper[i] - support.lower[i]
        ridge.position[i] = (work.rows[i, column] - support.lower[i]) / width if width > 0 else 0.0
        for j in range(dimension):
            ridge.dilation[i, j] = 1.0 if i == j else 0.0
    step, steps_on_line = _FIRST_STEP, 0
    _visit(work, sample, trial, price)
    for _ in range(_MOST_STEPS):
        if steps_on_line == 0:
            if not _set_direction(work, ridge.gradient):
                return
            for j in range(dimension):
                ridge.jump[j] = -ridge.gradient[j]
        longest = slope = 0.0
        for j in range(dimension):
            ridge.position[j] += step * ridge.direction[j]
            longest = max(longest, abs(step * ridge.direction[j]))
        gain = _visit(work, sample, trial, price)
        if gain > best:
            best = gain
            copy_point(work, trial, column)
        for j in range(dimension):
            slope += ridge.gradient[j] * ridge.direction[j]
        if slope > 0:
            steps_on_line += 1
            if steps_on_line > 1:
                step *= _GROW
            continue

        if steps_on_line == 0:
            step *= _SHRINK
        steps_on_line = 0
        for j in range(dimension):
            ridge.jump[j] += ridge.gradient[j]
        if longest < _DIFFERENCE or not _set_direction(work, ridge.jump):
            return
        for i in range(dimension):
            for j in range(dimension):
                ridge.dilation[i, j] -= (1 - 1 / _DILATION) * ridge.direction[i] * ridge.unit[j]
