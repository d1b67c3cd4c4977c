"""The disturbance points that the adversary may move mass to.

They always include the samples and the support's corners. An even grid alone would miss most of
the robustness premium when it is coarser than the radius, so each sample also gets a ladder of
points at distances that grow geometrically. Beyond two dimensions the points only start the
exchange method.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import sympy

from wdrc_dsl.arrays import Floats, Ints, product
from wdrc_dsl.compiler.functions import distances
from wdrc_dsl.errors import DataError, ModelError
from wdrc_dsl.language.noise import Noise
from wdrc_dsl.language.problem import Problem, describe, integer_mask
from wdrc_dsl.memory import require_memory
from wdrc_dsl.routes.stage.requests import AxisRequest, Requests, unbounded

DEFAULT_POINTS = {1: 49, 2: 17}
_LARGEST_TENSOR = 20_000
_MOST_RUNGS = 24
_DIRECTIONS = 16


@dataclass(frozen=True, eq=False)
class Candidates:
    """Points (M, d), of which sample ``i`` is ``home[i]``.

    Every sample may move to the first `common` points, and to those in its row of `own`.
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
        """Each sample's points and their transport costs, cheapest first."""
        count, size = len(self.home), self.points.shape[1]
        require_memory(
            8.0 * (4 + 2 * size) * count * (self.common + self.own.shape[1]),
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
    bad = ~((distance >= 0) & (distance < np.inf)) | (same & (distance > 1e-12))
    for index in np.argwhere(bad)[:1]:
        a, b = (np.broadcast_to(v, (*bad.shape, v.shape[-1]))[*index] for v in (points, samples))
        raise ModelError(
            f"the metric is {distance[*index]:g} between ({describe(problem.w, a)}) and "
            f"({describe(problem.w, b)}). On the support it must be finite, not negative, and "
            "zero between equal points."
        )
    return np.where(same, 0.0, distance**noise.p)


def needs_exchange(problem: Problem, noise: Noise, requests: Requests) -> bool:
    """Return whether a tensor grid of disturbances gives way to the exchange method."""
    if not noise.transports:
        return False
    support = _support(problem, noise, requests)
    counts = [_count(w, requests[w], ends) for w, ends in zip(problem.w, support.T, strict=True)]
    if None not in counts:
        return len(counts) > 2 and math.prod(c or 0 for c in counts) > _LARGEST_TENSOR
    # A static problem has one state to solve, and can afford the exact positions.
    return len(counts) > 2 or not problem.coordinates


def build_candidates(problem: Problem, noise: Noise, requests: Requests) -> Candidates:
    """Return the candidate points; without transport, these are the samples."""
    support = _support(problem, noise, requests)
    samples, (count, size) = noise.samples, noise.samples.shape
    nobody = np.zeros((count, 0), dtype=np.int64)
    if not noise.transports:
        return Candidates(
            problem, noise, support, samples, np.arange(count), count, nobody, complete=True
        )
    for column in np.flatnonzero(~np.isfinite(support).all(axis=0)):
        symbol = problem.w[column]
        raise unbounded(next(d for d in problem.disturbances if symbol in d.symbols), "support")
    exchange = needs_exchange(problem, noise, requests)
    if size > 2 and exchange:
        common, own = _scattered(problem, support), _axis_ends(samples, support)
        complete = False
    else:
        axes = [
            _axis(w, requests[w], ends, size) for w, ends in zip(problem.w, support.T, strict=True)
        ]
        total = math.prod(map(len, axes))
        require_memory(400.0 * total, f"{total:,} disturbance points", "Reduce their grid.")
        common = product(axes)
        complete = all(
            w.is_integer and len(a) == a[-1] - a[0] + 1
            for w, a in zip(problem.w, axes, strict=True)
        )
        given = all(requests[w].nodes is not None for w in problem.w)
        plain = complete or given or size > 2
        own = np.zeros((count, 0, size)) if plain else _ladders(problem, noise, support, axes)
    own = np.where(integer_mask(problem.disturbances), np.rint(own), own)
    if size == 1:
        line = _thinned_line(common[:, 0], samples[:, 0], own[..., 0])
        home = np.searchsorted(line, samples[:, 0])
        return Candidates(
            problem, noise, support, line[:, None], home, len(line), nobody, exchange, complete
        )
    # With a grid given as arrays, samples may also move to one another.
    shared = len(common) + (0 if own.size else count)
    points = np.vstack([common, samples, own.reshape(-1, size)])
    home = len(common) + np.arange(count)
    rows = np.arange(len(common) + count, len(points)).reshape(own.shape[:2])
    rows = np.column_stack([home, rows])
    return Candidates(problem, noise, support, points, home, shared, rows, exchange, complete)


def _support(problem: Problem, noise: Noise, requests: Requests) -> Floats:
    """Return the support, with the ends of a given array on each open side."""
    support = problem.support.copy()
    for column, symbol in enumerate(problem.w):
        nodes, (low, high) = requests[symbol].ends, support[:, column]
        if nodes is None:
            continue
        slack = 1e-12 * np.abs(nodes).max()
        if nodes[0] < low - slack or nodes[-1] > high + slack:
            raise ModelError(f"the grid of '{symbol}' goes beyond its support ({low:g}, {high:g}).")
        ends = np.where(np.isinf([low, high]), nodes[[0, -1]], [low, high])
        values = noise.rows[:, column]
        for row in np.flatnonzero((values < ends[0]) | (values > ends[1])):
            if noise.transports:
                raise DataError(
                    f"row {row} of the samples has {symbol} = {values[row]:g}, beyond its grid "
                    f"({ends[0]:g}, {ends[1]:g}). Widen the grid."
                )
        support[:, column] = ends
    return support


def _count(symbol: sympy.Symbol, request: AxisRequest, ends: Floats) -> int | None:
    """Return the number of nodes on an axis, if the request or the integers decide it."""
    if request.nodes is not None:
        return len(request.nodes)
    values = ends[1] - ends[0] + 1
    if request.count is not None:
        return int(min(request.count, values)) if symbol.is_integer else request.count
    return int(values) if symbol.is_integer and values <= _LARGEST_TENSOR else None


def _axis(symbol: sympy.Symbol, request: AxisRequest, ends: Floats, size: int) -> Floats:
    if request.nodes is not None:
        nodes = np.concatenate([ends, np.clip(request.nodes, *ends)])
    else:
        count = _count(symbol, request, ends) or DEFAULT_POINTS[size]
        require_memory(400.0 * count, f"{count:,} points of '{symbol}'", "Reduce its grid.")
        nodes = np.linspace(ends[0], ends[1], count)
    return np.unique(np.rint(nodes) if symbol.is_integer else nodes)


def _ladders(problem: Problem, noise: Noise, support: Floats, axes: list[Floats]) -> Floats:
    """Return points (N, K, d) on rays from each sample, from the longest rung to the shortest."""
    samples, size = noise.samples, len(axes)
    angles = np.linspace(0, 2 * np.pi, 2 if size == 1 else _DIRECTIONS, endpoint=False)
    rays = np.column_stack([np.cos(angles), np.sin(angles)]).round(15)[:, :size]
    widest = max(float(np.ptp(support, axis=0).max()), 1e-300)
    spacing = max(np.diff(nodes).max(initial=1e-300) for nodes in axes)
    if noise.spends_budget:
        # The step along each ray that covers the radius, in the metric's own units.
        inward = np.clip(samples[:, None] + 1e-6 * widest * rays, *support)
        moved = np.linalg.norm(inward - samples[:, None], axis=-1)
        covered = transport_costs(problem, noise, inward, samples[:, None]) ** (1 / noise.p)
        unit = np.where(covered > 0, noise.size * moved / np.maximum(covered, 1e-300), widest)
        shortest = np.clip(unit / (1 if noise.p == 1 else 2), 1e-7 * widest, widest)
    else:
        shortest = np.full((len(samples), len(rays)), widest / 1024)
    # A grid takes over where rungs lie further apart than its nodes, but not in direction.
    longest = spacing * (1 if noise.p == 1 else 2.5) * size
    ratio = 4.0 if noise.p == 1 else 2 ** (size / 2)
    rungs = min(_MOST_RUNGS, math.floor(math.log(longest / shortest.min(), ratio)) + 1)
    factors = ratio ** np.arange(max(rungs, size - 1))[::-1]
    steps = factors[:, None, None] * shortest[:, None, :, None] * rays
    points = np.clip(samples[:, None] + steps.reshape(len(samples), -1, size), *support)
    if size == 1:
        return points
    with np.errstate(divide="ignore", invalid="ignore"):
        room = np.where(rays > 0, support[1], support[0]) - samples[:, None]
        reach = np.where(rays != 0, room / rays, np.inf).min(axis=-1, keepdims=True)
    far = [np.clip(samples[:, None] + share * reach * rays, *support) for share in (0.5, 1)]
    return np.concatenate([points, *far], axis=1)


def _thinned_line(nodes: Floats, samples: Floats, ladders: Floats) -> Floats:
    """Merge ladders into a line, leaving out points that are close to one already on it."""
    line = np.union1d(nodes, samples)
    for pair in np.split(ladders, ladders.shape[1] // 2, axis=1) if ladders.size else ():
        gap = 0.1 * max(float(np.median(abs(pair - samples[:, None]))), 1e-300)
        new = np.sort(pair, axis=None)
        after = np.clip(np.searchsorted(line, new), 1, len(line) - 1)
        new = new[np.minimum(abs(new - line[after - 1]), abs(line[after] - new)) > gap]
        line = np.union1d(line, new[np.unique(np.floor(new / gap), return_index=True)[1]])
    return line


def _scattered(problem: Problem, support: Floats) -> Floats:
    """Return the support's corners, or 1,024 of them, and a fixed scatter of inner points."""
    size, random = support.shape[1], np.random.default_rng(0)
    corners = product([np.arange(2)] * size) if size <= 10 else random.integers(0, 2, (1024, size))
    shares = np.vstack([corners, random.random((16 * size, size))])
    points = support[0] * (1 - shares) + support[1] * shares
    return np.where(integer_mask(problem.disturbances), np.rint(points), points)


def _axis_ends(samples: Floats, support: Floats) -> Floats:
    """Return each sample with one coordinate at a time moved to a side of the support."""
    moved = np.eye(samples.shape[1], dtype=bool)
    return np.concatenate([np.where(moved, end, samples[:, None]) for end in support], axis=1)
