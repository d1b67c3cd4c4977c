"""The default candidates for a radius, a penalty or a level.

They lie around the sampling error of a mean, which falls as 1 / sqrt(N) for N samples. For several
sets, that error is the root mean square of the sets' own.
"""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from wdrc_dsl.arrays import Floats
from wdrc_dsl.compiler.functions import distances
from wdrc_dsl.errors import DataError, ModelError
from wdrc_dsl.language.ambiguity import Transport, WassersteinBall
from wdrc_dsl.language.noise import Noise
from wdrc_dsl.language.problem import Problem
from wdrc_dsl.studies.trials import Experiment

#: The default candidates, as multiples of a typical size.
_MULTIPLES = np.geomspace(1 / 8, 8, 12)
#: The spread of the samples is estimated from at most so many of them.
_MOST_ROWS_FOR_SPREAD = 500


def default_sizes(experiment: Experiment, counts: Mapping[int, int]) -> Floats:
    """Return candidates around the size at which sampling error and caution balance.

    `counts` has the number of samples of each varied set.
    """
    problem = experiment.problem
    noises = {index: problem.noises[index] for index in counts}
    first, *others = noises.values()
    if any(type(noise) is not type(first) for noise in others):
        raise ModelError(
            f"the ambiguity sets of '{problem.name}' are of different kinds, whose radii have "
            "different units. Use one kind, or give the candidates."
        )
    moving = {k: member for k, member in experiment.varied.items() if isinstance(member, Transport)}
    if not moving:
        # From `count` samples, a probability has a standard error of at most 1 / (2 sqrt(count)).
        count = min(counts.values())
        return first.sizes_allowing(np.append(0, _MULTIPLES / 2 / count**0.5))
    errors = [_spread(problem, noise) / counts[index] ** 0.5 for index, noise in noises.items()]
    radius = float(np.sqrt(np.mean(np.square(errors))))
    if not radius > 0:
        raise DataError("the samples are all equal, so they suggest no candidates. Give some.")
    if first.budget is not None:
        return np.append(0, _two_digits(radius * _MULTIPLES))
    balls = {
        index: WassersteinBall(noises[index].rows, radius=radius, p=member.p, metric=member.metric)
        for index, member in moving.items()
    }
    return _penalties_like(experiment, balls)


def _spread(problem: Problem, noise: Noise) -> float:
    """Return the samples' standard deviation in the set's metric, from distances between pairs."""
    stride = 1 + len(noise.rows) // _MOST_ROWS_FOR_SPREAD
    rows = noise.rows[::stride]
    pairwise = distances(rows[:, None], rows, noise.metric, problem.parameter_values)
    return float(np.sqrt(np.mean(pairwise**2) / 2))


def _penalties_like(experiment: Experiment, balls: Mapping[int, WassersteinBall]) -> Floats:
    """Return penalties around a ball's multiplier, which is the penalty that acts like the ball."""
    answer, points = experiment.solve(balls).answer, experiment.point[None]
    stages = range(answer.stage_count or 1)
    stage = next((t for t in stages if experiment.problem.set_at(t, points[0]) in balls), 0)
    controls = answer.feasible_controls(points, stage)
    multiplier = answer.worst_case(points, controls, stage).multipliers[0]
    if multiplier == 0:  # the radius does not bind, so it suggests no scale
        multiplier = 1.0
    critical = answer.critical_penalty()
    # A stage with a multiplier of its own may stay below the critical penalty of all the stages.
    excess = multiplier - critical if multiplier > critical else multiplier
    return critical + _two_digits(excess * _MULTIPLES**1.5)


def _two_digits(values: Floats) -> Floats:
    """Return the values rounded to two significant digits."""
    return np.array([float(f"{value:.2g}") for value in values])
