"""The ways to draw the disturbances of simulated paths, and the controls that they answer."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from wdrc_dsl.analysis.draws import Source, draw_by_key, draw_indices, laws_by_key
from wdrc_dsl.arrays import Floats, Ints
from wdrc_dsl.errors import ModelError
from wdrc_dsl.routes.answer import Answer, Strategy

#: Draws one disturbance for each path, given the points, the controls, the stage and a generator.
Sampler = Callable[[Floats, Floats, int, np.random.Generator], Floats]


def make_sampler(answer: Answer, noise: Any) -> Sampler:
    """Return the way to draw from "empirical", "worst_case", an adversary, or a known law."""
    if isinstance(noise, str) and noise not in ("empirical", "worst_case"):
        raise ModelError(
            f"noise must be 'empirical', 'worst_case', a solution, samples or a SciPy "
            f"distribution, not {noise!r}."
        )
    if not answer.problem.w:
        return partial(_draw_nominal, answer)
    if isinstance(noise, str):
        return partial(_draw_nominal if noise == "empirical" else _draw_worst_case, answer)
    if isinstance(noise, Strategy):
        return partial(_draw_other_worst_case, noise)
    laws = laws_by_key(answer.problem, noise)
    if laws is not None:
        sources = [None if law is None else Source(answer.problem, law) for law in laws]
        return lambda points, controls, stage, random: draw_by_key(
            answer.problem, sources, answer.time(stage), points, random
        )
    source = Source(answer.problem, noise)
    return lambda points, controls, stage, random: source.draw(len(points), random)


def _draw_nominal(
    strategy: Strategy, points: Floats, controls: Floats, stage: int, random: np.random.Generator
) -> Floats:
    """Draw from the samples of the set that applies to each path."""
    problem = strategy.problem
    draws = np.empty((len(points), len(problem.w)))
    for rows, noise in problem.noise_groups(strategy.time(stage), points):
        chosen = random.choice(len(noise.weights), len(points[rows]), p=noise.weights)
        draws[rows] = noise.samples[chosen]
    return draws


def _draw_worst_case(
    strategy: Strategy, points: Floats, controls: Floats, stage: int, random: np.random.Generator
) -> Floats:
    """Draw from the adversary's best response to the controls."""
    distinct, inverse = distinct_rows(points)
    worst = strategy.worst_case(points[distinct], controls[distinct], stage)
    return worst.atoms[inverse, draw_indices(worst.weights[inverse], random)]


def _draw_other_worst_case(
    other: Strategy, points: Floats, controls: Floats, stage: int, random: np.random.Generator
) -> Floats:
    """Draw from another solution's adversary: a feedback law that answers its own controls."""
    other.require_going_on(points, stage)
    return _draw_worst_case(
        other, points, controls_of_paths(other, points, stage, under_way=True), stage, random
    )


def distinct_rows(points: Floats) -> tuple[slice | Ints, Ints]:
    """Return indices with which ``points[distinct][inverse]`` equals `points`.

    Equal rows are merged only if the first column suggests that this halves the work.
    """
    if len(np.unique(points[:, :1])) > len(points) / 2:
        return slice(None), np.arange(len(points))
    _, distinct, inverse = np.unique(points, axis=0, return_index=True, return_inverse=True)
    return distinct, inverse.ravel()


def controls_of_paths(strategy: Strategy, points: Floats, stage: int, under_way: bool) -> Floats:
    """Return the controls of all paths, computed once for paths that are at the same state."""
    distinct, inverse = distinct_rows(points)
    return strategy.feasible_controls(points[distinct], stage, under_way)[inverse]
