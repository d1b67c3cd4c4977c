"""Ladders: candidate points at growing distances from each sample.

A ball of radius r often has a worst case that moves samples by about r. An even grid with a spacing
above r has no such points, and would miss most of the price of robustness. So from each sample s,
along each of a few unit rays e, a ladder has the rungs

    s + h * g**k * e,    k = 0, 1, 2, ...,

clipped to the support. The shortest step h is r in the metric's units for the order p = 1, and
half of that otherwise. A penalty has no radius, so its h is a fixed share of the support. The
ratio g is 4 for p = 1, and smaller for other orders, where the length of a move matters more. The
rungs end at a few grid spacings, since the even grid serves as well from there on.

Ladders are built in one and two dimensions. They are a heuristic: they only add to the points over
which the worst case is taken.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from wdrc_dsl.arrays import Floats
from wdrc_dsl.language.noise import Noise

_MOST_RUNGS = 24
#: The number of rays from a sample in two dimensions.
_DIRECTIONS = 16
#: The metric along a ray is measured over this share of the support's widest side, or if that is
#: more, over so many gaps between neighbouring floats.
_PROBE_STEP, _PROBE_ROUNDINGS = 1e-6, 1000
#: No rung is shorter than this share of that side.
_SHORTEST_STEP = 1e-7
#: Under a penalty, the shortest rung is this share of that side.
_PENALTY_STEP = 1 / 1024
#: On a line, a rung is left out if another point is within this share of its step.
_MERGING_SHARE = 0.1
#: This stands in for a length of zero, where a length divides.
_TINY = 1e-300

#: A function that returns the distances between points and samples.
Metric = Callable[[Floats, Floats], Floats]


def build_ladders(noise: Noise, support: Floats, axes: list[Floats], metric: Metric) -> Floats:
    """Return the points (samples, rungs and rays, dimension), from the longest rung down."""
    samples, dimension = noise.samples, len(axes)
    rays = _rays(dimension)
    shortest = _shortest_steps(noise, support, rays, metric)
    factors = _rung_factors(noise.p, axes, shortest.min())
    steps = factors[:, None, None] * shortest[:, None, :, None] * rays  # sample, rung, ray, axis
    points = np.clip(samples[:, None] + steps.reshape(len(samples), -1, dimension), *support)
    if dimension == 1:
        return points
    # Far from a sample the grid has enough distances, but it may lack the direction.
    reach = _steps_to_boundary(samples, support, rays)
    halfway = np.clip(samples[:, None] + 0.5 * reach * rays, *support)
    boundary = np.clip(samples[:, None] + reach * rays, *support)
    return np.concatenate([points, halfway, boundary], axis=1)


def merge_on_line(nodes: Floats, samples: Floats, ladders: Floats) -> Floats:
    """Return the sorted nodes, samples and rungs, without the rungs that are close to a point."""
    line = np.union1d(nodes, samples)
    # Each rung has two columns, one for each side of the sample.
    for column in range(0, ladders.shape[1], 2):
        rung = ladders[:, column : column + 2]
        step = float(np.median(abs(rung - samples[:, None])))
        gap = _MERGING_SHARE * max(step, _TINY)
        new = np.sort(rung, axis=None)
        after = np.clip(np.searchsorted(line, new), 1, len(line) - 1)
        to_line = np.minimum(abs(new - line[after - 1]), abs(line[after] - new))
        new = new[to_line > gap]
        _, first_in_each_gap = np.unique(np.floor((new - line[0]) / gap), return_index=True)
        line = np.union1d(line, new[first_in_each_gap])
    return line


def _rays(dimension: int) -> Floats:
    """Return evenly spread unit vectors, as rows."""
    if dimension == 1:
        return np.array([[1.0], [-1.0]])
    angles = np.linspace(0, 2 * np.pi, _DIRECTIONS, endpoint=False)
    # Rounding makes the rays along the axes exact.
    return np.column_stack([np.cos(angles), np.sin(angles)]).round(15)


def _shortest_steps(noise: Noise, support: Floats, rays: Floats, metric: Metric) -> Floats:
    """Return the step h for each sample and ray."""
    widest = max(float(np.ptp(support, axis=0).max()), _TINY)
    if not noise.spends_budget:
        return np.full((len(noise.samples), len(rays)), _PENALTY_STEP * widest)
    # A short probe along each ray tells what step covers the radius in the metric's own units.
    samples = noise.samples[:, None]
    step = max(_PROBE_STEP * widest, _PROBE_ROUNDINGS * np.spacing(abs(support).max()))
    probes = np.clip(samples + step * rays, *support)
    length = np.linalg.norm(probes - samples, axis=-1)
    distance = metric(probes, samples)
    steps = np.where(distance > 0, noise.size * length / np.maximum(distance, _TINY), widest)
    if noise.p != 1:
        steps = steps / 2
    return np.clip(steps, _SHORTEST_STEP * widest, widest)


def _rung_factors(p: float, axes: list[Floats], shortest: float) -> Floats:
    """Return the factors g**k, largest first. A fine grid on a line needs none."""
    dimension = len(axes)
    spacing = max(np.diff(nodes).max(initial=_TINY) for nodes in axes)
    if p == 1:
        ratio = 4.0
        longest = spacing * dimension
    else:
        ratio = 2 ** (dimension / 2)
        longest = spacing * 2.5 * dimension
    rungs = min(_MOST_RUNGS, math.floor(math.log(longest / shortest, ratio)) + 1)
    fewest = 0 if dimension == 1 else 1
    return ratio ** np.arange(max(rungs, fewest))[::-1]


def _steps_to_boundary(samples: Floats, support: Floats, rays: Floats) -> Floats:
    """Return how far (samples, rays, 1) each ray runs from each sample within the support."""
    low, high = support
    with np.errstate(divide="ignore", invalid="ignore"):
        room = np.where(rays > 0, high, low) - samples[:, None]
        return np.where(rays != 0, room / rays, np.inf).min(axis=-1, keepdims=True)
