"""Choose the size of an ambiguity set from the samples alone.

The size r is a radius, a penalty or a level. Training on samples S gives a policy pi(r, S) and its
value V(r, S). Let J(pi, T) be the expected cost of a policy when the disturbance follows samples T.

Cross-validation splits the N samples into folds T_k, and chooses the r that minimises

    mean over k of J(pi(r, S without T_k), T_k).

The bootstrap draws resamples S_b, lets S play the truth, and chooses the mildest r for which

    share of b with J(pi(r, S_b), S) <= V(r, S_b)

reaches the target reliability. For a reward the signs turn round. Both methods adapt those of
Mohajerin Esfahani and Kuhn, "Data-driven distributionally robust optimization using the Wasserstein
metric" (2018). A time series is resampled in blocks, as in Politis and Romano, "A circular
block-resampling procedure for stationary data" (1992).

The default candidates lie around the sampling error of a mean, which falls as 1 / sqrt(N).
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from wdrc_dsl.arrays import Floats, Ints
from wdrc_dsl.compiler.functions import distances
from wdrc_dsl.errors import DataError, ModelError, SolveError, warn
from wdrc_dsl.language.ambiguity import Transport, WassersteinBall
from wdrc_dsl.language.problem import Problem
from wdrc_dsl.language.usage import parameter_for_size
from wdrc_dsl.model import Model
from wdrc_dsl.routes.options import positive_integer
from wdrc_dsl.studies.results import Calibration
from wdrc_dsl.studies.trials import Experiment, Trial

#: The default candidates, as multiples of a typical size.
_MULTIPLES = np.geomspace(1 / 8, 8, 12)
#: The spread of the samples is estimated from at most so many of them.
_MOST_ROWS_FOR_SPREAD = 500


def calibrate(
    model: Model,
    *,
    at: Any = None,
    reliability: float | None = None,
    candidates: Any = None,
    folds: int = 5,
    resamples: int = 50,
    block: int = 1,
    seed: Any = 0,
    jobs: int | None = None,
    progress: bool | None = None,
    **options: Any,
) -> Calibration:
    """Choose a model's radius, penalty or level from its own samples.

    By default, cross-validation picks the best out-of-sample total. With `reliability`, a bootstrap
    picks the mildest set whose value is a true guarantee that often. Both are estimates.

    Parameters
    ----------
    model : Model
        Its ambiguity set gives the samples and the kind of set.
    at : dict
        The state at which totals are compared.
    reliability : float, optional
        The target probability that the policy does at least as well as its value.
    candidates : sequence of float, optional
        By default a dozen, scaled to the samples.
    folds, resamples : int
        The number of splits for cross-validation, and of resamples for the bootstrap.
    block : int
        For a time series, the length of the runs of rows that stay together.
    seed, jobs, progress
        For the splits, for joblib, and as for `Model.solve`, whose other options pass through.
    """
    if reliability is not None and not 0 < reliability < 1:
        raise ModelError(f"reliability must be between 0 and 1, not {reliability!r}.")
    experiment = Experiment(model, at, options)
    random = np.random.default_rng(seed)
    problem, ambiguity = experiment.problem, experiment.ambiguity
    size_name = ambiguity._size_name
    weighted = ambiguity.weights > 0
    rows, weights = problem.noise.rows[weighted], ambiguity.weights[weighted]
    if len(rows) < 2 * positive_integer(block, "block"):
        raise DataError(f"calibration needs at least {2 * block} samples, not {len(rows)}.")
    if reliability is None:
        method = "cross-validation"
        trials = _cross_validation_trials(experiment, rows, weights, folds, block, random)
    else:
        method = f"bootstrap, for reliability {reliability:g}"
        trials = _bootstrap_trials(experiment, rows, weights, resamples, block, random)
    if candidates is None:
        candidates = default_sizes(experiment, len(rows))
    sizes = experiment.checked_sizes(candidates)
    if size_name != "radius":
        sizes.reverse()  # the mildest set comes first, and that is the largest penalty or level
    scores = experiment.score(trials, sizes, jobs, progress)
    records = [
        {"samples": len(rows), size_name: size, **scores.summary(slice(None), column)}
        for column, size in enumerate(sizes)
    ]
    index, doubts = _choose(records, problem.sign, reliability)
    for doubt in doubts:
        warn(doubt)
    best = sizes[index]
    return Calibration(
        _heading=f"Calibration of '{problem.name}' by {method}: {size_name} {best:.3g}",
        _size_name=size_name,
        _goal=experiment.goal,
        _records=tuple(records),
        _remarks=(*scores.warnings, *doubts),
        failures=scores.failures,
        model=_model_with_size(experiment, best),
        best=best,
    )


def default_sizes(experiment: Experiment, count: int) -> Floats:
    """Return candidates around the size at which sampling error and caution balance."""
    noise, ambiguity = experiment.problem.noise, experiment.ambiguity
    if not isinstance(ambiguity, Transport):
        # From `count` samples, a probability has a standard error of at most 1 / (2 sqrt(count)).
        return noise.sizes_allowing(np.append(0, _MULTIPLES / 2 / count**0.5))
    typical_radius = _spread(experiment.problem) / count**0.5
    if noise.budget is not None:
        return np.append(0, _two_digits(typical_radius * _MULTIPLES))
    ball = WassersteinBall(noise.rows, radius=typical_radius, p=noise.p, metric=ambiguity.metric)
    return _penalties_like(experiment, ball)


def _spread(problem: Problem) -> float:
    """Return the samples' standard deviation in the set's metric, from distances between pairs."""
    noise = problem.noise
    stride = 1 + len(noise.rows) // _MOST_ROWS_FOR_SPREAD
    rows = noise.rows[::stride]
    pairwise = distances(rows[:, None], rows, noise.metric, problem.parameter_values)
    spread = float(np.sqrt(np.mean(pairwise**2) / 2))
    if not spread > 0:
        raise DataError("the samples are all equal, so they suggest no candidates. Give some.")
    return spread


def _penalties_like(experiment: Experiment, ball: WassersteinBall) -> Floats:
    """Return penalties around a ball's multiplier, which is the penalty that acts like the ball."""
    answer, points = experiment.solve(ball).answer, experiment.point[None]
    controls = answer.feasible_controls(points, 0)
    multiplier = answer.worst_case(points, controls, 0).multipliers[0]
    if multiplier == 0:  # the radius does not bind, so it suggests no scale
        multiplier = 1.0
    critical = answer.critical_penalty()
    return critical + _two_digits((multiplier - critical) * _MULTIPLES**1.5)


def _two_digits(values: Floats) -> Floats:
    """Return the values rounded to two significant digits."""
    return np.array([float(f"{value:.2g}") for value in values])


def _cross_validation_trials(
    experiment: Experiment,
    rows: Floats,
    weights: Floats,
    folds: int,
    block: int,
    random: np.random.Generator,
) -> list[Trial]:
    """Return a trial for each fold, which tests on that fold and trains on the others."""
    folds = positive_integer(folds, "folds")
    if folds < 2:
        raise ModelError("cross-validation needs at least 2 folds.")
    block_of_row = np.arange(len(rows)) // block
    fold_of_block = random.permutation(block_of_row[-1] + 1) % folds
    fold_of_row = fold_of_block[block_of_row]
    trials = []
    for fold in np.unique(fold_of_row):
        held_out = fold_of_row == fold
        test = experiment.test_problem(rows[held_out], weights[held_out])
        trials.append(Trial(rows[~held_out], weights[~held_out], test))
    return trials


def _bootstrap_trials(
    experiment: Experiment,
    rows: Floats,
    weights: Floats,
    resamples: int,
    block: int,
    random: np.random.Generator,
) -> list[Trial]:
    """Return a trial for each resample, which trains on it and tests on all the samples."""
    truth = experiment.test_problem(rows, weights)
    trials = []
    for _ in range(positive_integer(resamples, "resamples")):
        # One row fewer makes the variance of a resampled mean unbiased.
        drawn = _resample(len(rows), block, random)[1:]
        trials.append(Trial(rows[drawn], weights[drawn], truth))
    return trials


def _resample(count: int, block: int, random: np.random.Generator) -> Ints:
    """Return the rows of a circular block bootstrap."""
    starts = random.integers(count, size=math.ceil(count / block))
    blocks = (starts[:, None] + np.arange(block)) % count
    return blocks.ravel()[:count]


def _model_with_size(experiment: Experiment, size: float) -> Model:
    """Return the model with another size, and all else as it was in the trials.

    If the size is a parameter that has no other use, it stays one.
    """
    model = experiment.model
    name = parameter_for_size(model._declared)
    if name is None:
        return model.with_ambiguity(experiment.ambiguity._with(size=size))
    return model.with_parameters(**{name: size})


def _choose(
    records: list[dict[str, Any]], sign: int, target: float | None
) -> tuple[int, list[str]]:
    """Return the index of the best of the candidates that failed least, and any doubt about it."""
    fewest = min(record["failures"] for record in records)
    eligible = [index for index, record in enumerate(records) if record["failures"] == fewest]
    if target is None:
        best = min(eligible, key=lambda index: sign * records[index]["out_of_sample"])
        if not np.isfinite(records[best]["out_of_sample"]):
            raise SolveError("no candidate has a finite out-of-sample total from this state.")
        return best, []
    for index in eligible:
        if records[index]["reliability"] >= target:
            return index, []
    best = max(eligible, key=lambda index: records[index]["reliability"])
    reached = records[best]["reliability"]
    return best, [f"No candidate reaches reliability {target:g}; the best has {reached:.2f}."]
