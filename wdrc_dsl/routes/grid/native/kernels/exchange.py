"""The exchange method: from a few starts, climb to each sample's most violated point.

A climb maximises ``loss - price * cost`` over the support. It linearises the loss, goes to the
exact best response of that linear model, and tries shorter steps too. The result is a local
maximum.
"""

from __future__ import annotations

import math

import numpy as np

from wdrc_dsl.routes.grid.native.kernels import workspace as ws
from wdrc_dsl.routes.grid.native.kernels.interpreter import run_columns, run_scalars
from wdrc_dsl.routes.grid.native.kernels.jit import kernel, unit
from wdrc_dsl.routes.grid.native.kernels.losses import compute_losses
from wdrc_dsl.routes.grid.native.kernels.responses import power
from wdrc_dsl.routes.grid.native.kernels.workspace import Work

_SLOPE, _ASCENT, _ROOM, _DELAY, _TARGET = range(5)  # rows of `path`


@kernel
def copy_point(k: Work, source: int, target: int) -> None:
    """Copy a disturbance point, with all that was computed from it alone."""
    for row in range(k.point_rows):
        k.rows[row, target] = k.rows[row, source]
    k.loss[target] = k.loss[source]


@unit
def transport_cost(k: Work, sample: int, column: int) -> float:
    """Return the cost of moving a sample to the point in a column."""
    rows, home, size, total = k.rows, k.home[sample], len(k.box), 0.0
    if k.metric == ws.SYMBOLIC:
        scalars = k.metric_scalars
        for j in range(size):
            scalars[j], scalars[size + j] = rows[j, column], rows[j, home]
        run_scalars(k, k.metric_code, 0, len(k.metric_code), scalars)
        return power(scalars[len(scalars) - 1], k.p)
    for j in range(size):
        gap = abs(rows[j, column] - rows[j, home])
        if k.metric == ws.CHEBYSHEV:
            total = max(total, gap)
        else:
            total += gap * gap if k.metric == ws.EUCLIDEAN else gap
    return power(math.sqrt(total) if k.metric == ws.EUCLIDEAN else total, k.p)


@kernel
def _place(k: Work, j: int, column: int, value: float) -> None:
    value = min(max(value, k.box[j, 0]), k.box[j, 1])
    k.rows[j, column] = np.rint(value) if k.box[j, 2] else value


@kernel
def _linear_response(k: Work, sample: int, price: float) -> None:
    """Set the target to the best response if the loss were linear, for a named metric.

    As the price falls, that response follows a path on which each coordinate waits, moves at a
    steady rate, and stops at the support's side. Bisect for where gain and price balance.
    """
    path, size, home, high = k.path, len(k.box), k.home[sample], 0.0
    for j in range(size):
        path[_ROOM, j] = abs(k.box[j, 1 if path[_SLOPE, j] > 0 else 0] - k.rows[j, home])
    for j in range(size):
        slope, delay = abs(path[_SLOPE, j]), 0.0
        for other in range(size if k.metric == ws.MANHATTAN else 0):
            rival = abs(path[_SLOPE, other])
            delay += path[_ROOM, other] if rival > slope or (rival == slope and other < j) else 0.0
        path[_DELAY, j] = delay
        if slope > 0:
            high = max(high, delay + path[_ROOM, j] / (slope if k.metric == ws.EUCLIDEAN else 1.0))
    low = high * 1e-30
    for _ in range(44):
        time, gain, radius = math.sqrt(low * high), 0.0, 0.0
        for j in range(size):
            slope = abs(path[_SLOPE, j])
            wanted = (slope if k.metric == ws.EUCLIDEAN else 1.0) * time - path[_DELAY, j]
            move = min(max(wanted, 0.0), path[_ROOM, j]) if slope > 0 else 0.0
            path[_TARGET, j] = k.rows[j, home] + (move if path[_SLOPE, j] > 0 else -move)
            gain += slope if 0 <= wanted < path[_ROOM, j] else 0.0
            radius += move * move
        radius = math.sqrt(radius) if k.metric == ws.EUCLIDEAN else time
        gain = radius / time if k.metric == ws.EUCLIDEAN else gain
        if gain * radius > price * k.p * power(radius, k.p):
            low = time
        else:
            high = time


@unit
def _climb(k: Work, sample: int, column: int, price: float) -> None:
    """Improve the point in a column, in place."""
    rows, path, size = k.rows, k.path, len(k.box)
    compass = k.width + len(k.cut_weights)
    ladder = compass + 2 * size
    stop = ladder + 2 * ws.LADDER
    best = k.loss[column] - price * transport_cost(k, sample, column)
    step, reach = 1e-6, 1.0
    for _ in range(60):
        for trial in range(2 * size):
            axis = trial >> 1
            for j in range(size):
                rows[j, compass + trial] = rows[j, column]
            length = max(step * (k.box[axis, 1] - k.box[axis, 0]), k.box[axis, 2])
            _place(k, axis, compass + trial, rows[axis, column] + length * (1 - 2 * (trial & 1)))
        run_columns(k, False, compass, ladder)
        compute_losses(k, compass, ladder)
        before, winner, steepest = best, -1, 1e-300
        for j in range(size):
            up, down = compass + 2 * j, compass + 2 * j + 1
            above = k.loss[up] - price * transport_cost(k, sample, up)
            below = k.loss[down] - price * transport_cost(k, sample, down)
            if max(above, below) > best:
                best, winner = max(above, below), up if above > below else down
            gap = max(rows[j, up] - rows[j, down], 1e-300)
            path[_SLOPE, j] = (k.loss[up] - k.loss[down]) / gap
            width = k.box[j, 1] - k.box[j, 0]
            blocked = rows[j, up if above > below else down] == rows[j, column]
            path[_ASCENT, j] = 0.0 if blocked else (above - below) / gap * width * width
            steepest = max(steepest, abs(path[_ASCENT, j]) / max(width, 1e-300))
            path[_TARGET, j] = rows[j, k.home[sample]]
        if k.metric != ws.SYMBOLIC:
            _linear_response(k, sample, price)
        for rung in range(ws.LADDER):
            share = reach * 0.4**rung
            for j in range(size):
                here = rows[j, column]
                _place(k, j, ladder + 2 * rung, here + share * (path[_TARGET, j] - here))
                _place(k, j, ladder + 2 * rung + 1, here + share * path[_ASCENT, j] / steepest)
        run_columns(k, False, ladder, stop)
        compute_losses(k, ladder, stop)
        for trial in range(ladder, stop):
            gain = k.loss[trial] - price * transport_cost(k, sample, trial)
            if gain > best:
                best, winner = gain, trial
        tolerance = min(k.accuracy, 1e-6 * abs(best)) + 1e-14 * abs(best)
        if winner >= 0:
            copy_point(k, winner, column)
        if best > ws.FINITE or best - before <= tolerance * step:
            return  # not even a small step pays: a stationary point
        if winner < ladder:
            # Only a small step paid, so the ladders overshot.
            if reach < 1e-5:
                return
            reach *= 0.4**ws.LADDER
        elif best - before <= tolerance:
            return
        elif winner < ladder + 2:
            reach = min(1.0, 10 * reach)


@kernel
def _opposite_start(k: Work, sample: int, first: int, price: float) -> int:
    """Return the best listed point on the other side of the sample from the point `first`."""
    rows, home, best, found = k.rows, k.home[sample], -np.inf, first
    for place in range(k.lists.shape[1]):
        column = k.lists[sample, place]
        gain = k.loss[column] - price * k.list_costs[sample, place]
        if gain > best and column != home and column != first:
            along = 0.0
            for j in range(len(k.box)):
                along += (rows[j, column] - rows[j, home]) * (rows[j, first] - rows[j, home])
            if along <= 0:
                best, found = gain, column
    return found


@unit
def refine_responses(k: Work, price: float, row: int, widely: int) -> None:
    """Improve assignment `row` by climbs from it and from the two known assignments.

    If `widely`, also start on the sample's other side and from the worst candidate of all.
    """
    climber = len(k.loss) - 1
    worst = 0
    for column in range(k.shared):
        worst = column if k.loss[column] > k.loss[worst] else worst
    for i in range(len(k.home)):
        near, listed = k.choice[k.near, i], k.choice[row, i]
        far = k.choice[k.far, i] if k.far >= 0 else near
        own = k.shared + 3 * i
        while own in (near, far):
            own += 1
        other = _opposite_start(k, i, listed, price) if widely else listed
        starts, best = (listed, near, far, other, worst), -np.inf
        for attempt in range(5 if widely else 3):
            repeated = False
            for earlier in range(attempt):
                repeated |= starts[earlier] == starts[attempt]
            if repeated:
                continue
            copy_point(k, starts[attempt], climber)
            _climb(k, i, climber, price)
            cost = transport_cost(k, i, climber)
            if k.loss[climber] - price * cost > best:
                best = k.loss[climber] - price * cost
                copy_point(k, climber, own)
                k.choice[row, i], k.spend[row, i] = own, cost


@unit
def recall(k: Work, split: int) -> None:
    """Start from the atoms in `best_atoms`, or from the samples if `split` is negative."""
    count, atoms = len(k.home), k.best_atoms
    for i in range(count):
        own = k.shared + 3 * i
        for j in range(len(k.box)):
            near = far = k.rows[j, k.home[i]]
            if split >= 0:
                near, far = atoms[i, j], atoms[count if i == split else i, j]
            k.rows[j, own], k.rows[j, own + 1], k.rows[j, own + 2] = near, far, near
    run_columns(k, False, k.shared, k.width)
    far_cost = 0.0
    for i in range(count):
        for row in range(2):
            k.choice[row, i] = k.shared + 3 * i + (row if i == split else 0)
            k.spend[row, i] = transport_cost(k, i, k.choice[row, i])
        far_cost += k.weights[i] * k.spend[1, i]
    k.far = 1 if k.adversary == ws.BALL and far_cost > k.size else -1
