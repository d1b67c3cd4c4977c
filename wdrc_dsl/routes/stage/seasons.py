"""Put together the distributions at groups of points that have different ambiguity sets."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from wdrc_dsl.arrays import Floats, Ints
from wdrc_dsl.language.problem import Problem
from wdrc_dsl.routes.answer import Distributions

#: The rows of a group among all the points.
Rows = slice | Ints


def nominal_distributions(problem: Problem, time: int, points: Floats) -> Distributions:
    """Return at each point the samples' own distribution, for the set that applies there."""
    parts = [
        (rows, Distributions.nominal(noise, len(points[rows])))
        for rows, noise in problem.noise_groups(time, points)
    ]
    return gather(parts, len(points))


def gather(parts: Sequence[tuple[Rows, Distributions]], count: int) -> Distributions:
    """Return distributions at groups of `count` rows as one, padded with atoms of no weight."""
    first = parts[0][1]
    if len(parts) == 1:
        return first
    size = max(part.weights.shape[1] for _, part in parts)
    atoms = np.empty((count, size, first.atoms.shape[2]))
    weights, multipliers = np.zeros((count, size)), np.empty(count)
    recourse = None
    if first.recourse is not None:
        recourse = np.empty((count, size, first.recourse.shape[2]))
    for rows, part in parts:
        own_size = part.weights.shape[1]
        repeating_last: Rows = slice(None)
        if own_size < size:
            repeating_last = np.minimum(np.arange(size), own_size - 1)
        atoms[rows] = part.atoms[:, repeating_last]
        weights[rows, :own_size] = part.weights
        multipliers[rows] = part.multipliers
        if recourse is not None and part.recourse is not None:
            recourse[rows] = part.recourse[:, repeating_last]
    return Distributions(atoms, weights, multipliers, recourse)
