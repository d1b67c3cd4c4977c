"""The disturbance points that the adversary may move mass to.

The dual of the worst case has an inner maximum for each sample s_i, with the loss l, the metric d,
the order p and the price m of transport (see `language.noise`):

    max over w in the support of  l(w) - m * d(w, s_i)**p.

Here w runs over finitely many candidate points instead, so the worst case found is a lower bound
on the true one. The candidates are the samples, a tensor grid that includes the support's corners,
and each sample's own ladder of nearby points (see `ladders`). Where a tensor grid would be too
large, a few scattered points only start the exchange method, which adds more as it needs them.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
import sympy

from wdrc_dsl.arrays import Floats, Ints, product
from wdrc_dsl.compiler.functions import distances
from wdrc_dsl.errors import DataError, ModelError
from wdrc_dsl.language.noise import Noise
from wdrc_dsl.language.problem import Problem, describe, integer_mask
from wdrc_dsl.memory import require_memory
from wdrc_dsl.routes.stage.ladders import build_ladders, merge_on_line
from wdrc_dsl.routes.stage.requests import AxisRequest, Requests, unbounded

#: The default points along each axis, by the number of disturbances.
DEFAULT_POINTS = {1: 49, 2: 17}
#: Up to this dimension, a tensor grid with ladders is the default.
_MOST_GRID_DIMENSIONS = 2
#: In more dimensions, a tensor grid with more points than this gives way to the exchange method.
#: It is also the most values that an integer disturbance has listed by default.
_LARGEST_TENSOR = 20_000
#: The exchange method starts from all corners up to this dimension, and from as many beyond it.
_MOST_CORNER_DIMENSIONS = 10
#: It also starts from so many inner points for each dimension.
_INNER_POINTS = 16
#: A metric may give equal points this distance, by rounding.
_ZERO_DISTANCE = 1e-12
#: A given grid may pass the support by this share of its largest node, by rounding.
_SUPPORT_TOLERANCE = 1e-12
#: An estimate of the memory that a solve takes for each point.
_POINT_BYTES = 400.0


@dataclass(frozen=True, eq=False)
class Candidates:
    """The candidate `points`, as rows, among which the sample ``i`` is ``points[home[i]]``.

    Every sample may move to the first `common` points, and to those in its row of `own`. With
    `exchange`, the points only start the exchange method. If they are `complete`, they include
    every point that a worst case can use.
    """

    problem: Problem
    noise: Noise
    support: Floats
    points: Floats
    home: Ints
    common: int
    own: Ints
    exchange: bool = False
    complete: bool = False

    @property
    def on_line(self) -> bool:
        """Whether the points are sorted on a line, with the distance along it as the metric."""
        named = isinstance(self.noise.metric, str)
        return self.points.shape[1] == 1 and named and not self.exchange

    @cached_property
    def lists(self) -> tuple[Ints, Floats]:
        """Each sample's points and their transport costs, in the order of rising cost."""
        count, dimension = len(self.home), self.points.shape[1]
        require_memory(
            8.0 * (4 + 2 * dimension) * count * (self.common + self.own.shape[1]),
            f"{count:,} samples with {self.common:,} disturbance points",
            "Reduce the grid of the disturbance, or the number of samples.",
        )
        columns = np.hstack([np.tile(np.arange(self.common), (count, 1)), self.own])
        costs = transport_costs(
            self.problem, self.noise, self.points[columns], self.points[self.home, None]
        )
        order = np.argsort(costs, axis=1, kind="stable")
        return np.take_along_axis(columns, order, 1), np.take_along_axis(costs, order, 1)


def transport_costs(problem: Problem, noise: Noise, points: Floats, samples: Floats) -> Floats:
    """Return the cost of moving samples to points, after checking that the metric is one."""
    distance = distances(points, samples, noise.metric, problem.parameter_values)
    same = (points == samples).all(axis=-1)
    invalid = ~np.isfinite(distance) | (distance < 0) | (same & (distance > _ZERO_DISTANCE))
    if invalid.any():
        index = tuple(np.argwhere(invalid)[0])
        shape = (*invalid.shape, points.shape[-1])
        point = describe(problem.w, np.broadcast_to(points, shape)[index])
        sample = describe(problem.w, np.broadcast_to(samples, shape)[index])
        raise ModelError(
            f"the metric is {distance[index]:g} between ({point}) and ({sample}). On the support "
            "it must be finite, not negative, and zero between equal points."
        )
    return np.where(same, 0.0, distance**noise.p)


def needs_exchange(problem: Problem, noise: Noise, requests: Requests) -> bool:
    """Return whether a tensor grid of disturbances gives way to the exchange method."""
    if not noise.transports:
        return False
    support = _support(problem, noise, requests)
    counts = [
        _decided_count(symbol, requests[symbol], ends)
        for symbol, ends in zip(problem.w, support.T, strict=True)
    ]
    decided = [count for count in counts if count is not None]
    many_dimensions = len(counts) > _MOST_GRID_DIMENSIONS
    if len(decided) == len(counts):
        return many_dimensions and math.prod(decided) > _LARGEST_TENSOR
    # A static problem has one state to solve, and can afford the exact positions.
    return many_dimensions or not problem.coordinates


def build_candidates(problem: Problem, noise: Noise, requests: Requests) -> Candidates:
    """Return the candidate points. Without transport, these are the samples."""
    support = _support(problem, noise, requests)
    samples = noise.samples
    count, dimension = samples.shape
    no_rows = np.zeros((count, 0), dtype=np.int64)
    if not noise.transports:
        home = np.arange(count)
        return Candidates(problem, noise, support, samples, home, count, no_rows, complete=True)
    _require_bounded(problem, support)
    exchange = needs_exchange(problem, noise, requests)
    if exchange and dimension > _MOST_GRID_DIMENSIONS:
        shared = _scattered_points(problem, support)
        own = _moves_to_sides(samples, support)
        complete = False
    else:
        shared, own, complete = _grid_and_ladders(problem, noise, requests, support)
    own = np.where(integer_mask(problem.disturbances), np.rint(own), own)
    if dimension == 1:
        # On a line all points are sorted and shared, which allows faster searches.
        line = merge_on_line(shared[:, 0], samples[:, 0], own[..., 0])
        home = np.searchsorted(line, samples[:, 0])
        return Candidates(
            problem, noise, support, line[:, None], home, len(line), no_rows, exchange, complete
        )
    points = np.vstack([shared, samples, own.reshape(-1, dimension)])
    home = len(shared) + np.arange(count)
    own_rows = np.arange(len(shared) + count, len(points)).reshape(own.shape[:2])
    own_rows = np.column_stack([home, own_rows])
    common = len(shared)
    if own.size == 0:  # Samples without points of their own may also move to one another.
        common += count
    return Candidates(problem, noise, support, points, home, common, own_rows, exchange, complete)


def _grid_and_ladders(
    problem: Problem, noise: Noise, requests: Requests, support: Floats
) -> tuple[Floats, Floats, bool]:
    """Return the tensor grid, each sample's ladder, and whether the grid is the whole support."""
    count, dimension = noise.samples.shape
    axes = [
        _axis(symbol, requests[symbol], ends, dimension)
        for symbol, ends in zip(problem.w, support.T, strict=True)
    ]
    total = math.prod(map(len, axes))
    require_memory(_POINT_BYTES * total, f"{total:,} disturbance points", "Reduce their grid.")
    complete = all(
        symbol.is_integer and len(nodes) == nodes[-1] - nodes[0] + 1
        for symbol, nodes in zip(problem.w, axes, strict=True)
    )
    given_as_arrays = all(requests[symbol].nodes is not None for symbol in problem.w)
    if complete or given_as_arrays or dimension > _MOST_GRID_DIMENSIONS:
        return product(axes), np.zeros((count, 0, dimension)), complete
    ladders = build_ladders(noise, support, axes, partial(transport_costs, problem, noise))
    return product(axes), ladders, complete


def _support(problem: Problem, noise: Noise, requests: Requests) -> Floats:
    """Return the support, with the ends of a given array on each open side."""
    support = problem.support.copy()
    for column, symbol in enumerate(problem.w):
        given = requests[symbol].ends
        if given is None:
            continue
        low, high = support[:, column]
        slack = _SUPPORT_TOLERANCE * np.abs(given).max()
        if given[0] < low - slack or given[-1] > high + slack:
            raise ModelError(f"the grid of '{symbol}' goes beyond its support ({low:g}, {high:g}).")
        if np.isinf(low):
            low = given[0]
        if np.isinf(high):
            high = given[-1]
        values = noise.rows[:, column]
        beyond = (values < low) | (values > high)
        if noise.transports and beyond.any():
            row = beyond.argmax()
            raise DataError(
                f"row {row} of the samples has {symbol} = {values[row]:g}, beyond its grid "
                f"({low:g}, {high:g}). Widen the grid."
            )
        support[:, column] = low, high
    return support


def _require_bounded(problem: Problem, support: Floats) -> None:
    """Raise an error for the first disturbance whose support has an open side."""
    for symbol, ends in zip(problem.w, support.T, strict=True):
        if not np.isfinite(ends).all():
            variable = next(v for v in problem.disturbances if symbol in v.symbols)
            raise unbounded(variable, "support")


def _decided_count(symbol: sympy.Symbol, request: AxisRequest, ends: Floats) -> int | None:
    """Return the number of nodes on an axis, if the request or the integers decide it."""
    if request.nodes is not None:
        return len(request.nodes)
    if not symbol.is_integer:
        return request.count
    low, high = ends
    integers = high - low + 1
    if request.count is not None:
        return int(min(request.count, integers))
    if integers <= _LARGEST_TENSOR:
        return int(integers)
    return None


def _axis(symbol: sympy.Symbol, request: AxisRequest, ends: Floats, dimension: int) -> Floats:
    """Return the sorted nodes of one disturbance, which include both its ends."""
    low, high = ends
    if request.nodes is not None:
        nodes = np.concatenate([ends, np.clip(request.nodes, low, high)])
    else:
        count = _decided_count(symbol, request, ends) or DEFAULT_POINTS[dimension]
        require_memory(_POINT_BYTES * count, f"{count:,} points of '{symbol}'", "Reduce its grid.")
        nodes = np.linspace(low, high, count)
    if symbol.is_integer:
        nodes = np.rint(nodes)
    return np.unique(nodes)


def _scattered_points(problem: Problem, support: Floats) -> Floats:
    """Return the support's corners, or a fixed choice of them, and a fixed scatter inside it."""
    low, high = support
    dimension = len(low)
    random = np.random.default_rng(0)
    if dimension <= _MOST_CORNER_DIMENSIONS:
        corners = product([np.arange(2)] * dimension)
    else:
        corners = random.integers(0, 2, (2**_MOST_CORNER_DIMENSIONS, dimension)).astype(float)
    shares = np.vstack([corners, random.random((_INNER_POINTS * dimension, dimension))])
    points = low * (1 - shares) + high * shares
    return np.where(integer_mask(problem.disturbances), np.rint(points), points)


def _moves_to_sides(samples: Floats, support: Floats) -> Floats:
    """Return each sample with one coordinate at a time moved to a side of the support."""
    moved = np.eye(samples.shape[1], dtype=bool)
    return np.concatenate([np.where(moved, side, samples[:, None]) for side in support], axis=1)
