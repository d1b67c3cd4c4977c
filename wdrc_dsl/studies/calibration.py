"""Choose the size of an ambiguity set from the samples alone."""

from __future__ import annotations

from typing import Any

import numpy as np

from wdrc_dsl.arrays import Floats, Ints
from wdrc_dsl.compiler.functions import distances
from wdrc_dsl.errors import DataError, ModelError, SolveError, warn
from wdrc_dsl.language.ambiguity import Transport, WassersteinBall
from wdrc_dsl.model import Model
from wdrc_dsl.routes.options import positive_integer
from wdrc_dsl.studies.results import Calibration
from wdrc_dsl.studies.trials import Experiment, Trial

_STEPS = np.geomspace(1 / 8, 8, 12)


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
    experiment, random = Experiment(model, at, options), np.random.default_rng(seed)
    problem, ambiguity, name = (
        experiment.problem,
        experiment.ambiguity,
        experiment.ambiguity._size_name,
    )
    held = ambiguity.weights > 0
    rows, weights = problem.noise.rows[held], ambiguity.weights[held]
    if len(rows) < 2 * positive_integer(block, "block"):
        raise DataError(f"calibration needs at least {2 * block} samples, not {len(rows)}.")
    if reliability is None:
        splits = _folds(len(rows), positive_integer(folds, "folds"), block, random)
        trials = [
            Trial(
                np.delete(rows, s, 0),
                np.delete(weights, s),
                experiment.testing(rows[s], weights[s]),
            )
            for s in splits
        ]
    else:
        # The samples play the truth. One row fewer makes the spread of a resampled mean unbiased.
        truth, count = experiment.testing(rows, weights), positive_integer(resamples, "resamples")
        picks = [_resample(len(rows), block, random)[1:] for _ in range(count)]
        trials = [Trial(rows[pick], weights[pick], truth) for pick in picks]
    sizes = experiment.sizes(
        default_sizes(experiment, len(rows)) if candidates is None else candidates
    )
    sizes = sizes if name == "radius" else sizes[::-1]  # from the mildest set
    scores = experiment.score(trials, sizes, jobs, progress)
    records = [
        {"samples": len(rows), name: size, **scores.summary(slice(None), column)}
        for column, size in enumerate(sizes)
    ]
    best, doubt = _choose(records, problem.sign, reliability)
    for message in doubt:
        warn(message)
    chosen, size = records[best][name], ambiguity._size()
    if any(not p.shape and p.symbols[0] is size for p in problem.parameters):
        calibrated = model.with_parameters(**{size.name: chosen})
    else:
        calibrated = model.with_ambiguity(ambiguity._with(size=chosen))
    way = (
        "cross-validation" if reliability is None else f"bootstrap, for reliability {reliability:g}"
    )
    heading = f"Calibration of '{problem.name}' by {way}: {name} {chosen:.3g}"
    goal, notes = "cost" if problem.sign > 0 else "reward", (*scores.warnings, *doubt)
    return Calibration(
        heading, name, goal, tuple(records), notes, scores.failures, calibrated, chosen
    )


def default_sizes(experiment: Experiment, count: int) -> Floats:
    """Return candidates around the size at which sampling error and caution balance."""
    problem, noise, ambiguity = experiment.problem, experiment.problem.noise, experiment.ambiguity
    if not isinstance(ambiguity, Transport):
        return noise.sizes_allowing(np.append(0, _STEPS / 2 / count**0.5))
    some = noise.rows[:: 1 + len(noise.rows) // 500]
    gaps = distances(some[:, None], some, noise.metric, problem.parameter_values)
    spread = float(np.sqrt(np.mean(gaps**2) / 2))
    if not spread > 0:
        raise DataError("the samples are all equal, so they suggest no candidates. Give some.")
    if noise.budget is not None:
        return np.append(0, _rounded(spread / count**0.5 * _STEPS))
    # A penalty is a ball's multiplier, so take that at a typical radius.
    ball = WassersteinBall(
        noise.rows, radius=spread / count**0.5, p=noise.p, metric=ambiguity.metric
    )
    answer, point = experiment.solve(ball).answer, experiment.point[None]
    price = answer.worst_case(point, answer.feasible_controls(point, 0), 0).multipliers[0] or 1.0
    floor = answer.critical_penalty()
    return floor + _rounded((price - floor) * _STEPS**1.5)


def _rounded(values: Floats) -> Floats:
    return np.array([float(f"{value:.2g}") for value in values])


def _folds(count: int, folds: int, block: int, random: np.random.Generator) -> list[Ints]:
    if folds < 2:
        raise ModelError("cross-validation needs at least 2 folds.")
    runs = np.arange(count) // block
    fold = (random.permutation(runs[-1] + 1) % folds)[runs]
    return [np.flatnonzero(fold == index) for index in np.unique(fold)]


def _resample(count: int, block: int, random: np.random.Generator) -> Ints:
    """Return the rows of a circular block bootstrap."""
    starts = random.integers(count, size=-(-count // block))
    return (starts[:, None] + np.arange(block)).ravel()[:count] % count


def _choose(
    records: list[dict[str, Any]], sign: int, target: float | None
) -> tuple[int, list[str]]:
    """Return the best of the candidates that failed least, and any doubt about it."""
    fewest = min(record["failures"] for record in records)
    fair = [index for index, record in enumerate(records) if record["failures"] == fewest]
    if target is None:
        best = min(fair, key=lambda index: sign * records[index]["out_of_sample"])
        if not np.isfinite(records[best]["out_of_sample"]):
            raise SolveError("no candidate has a finite out-of-sample total from this state.")
        return best, []
    for index in fair:
        if records[index]["reliability"] >= target:
            return index, []
    best = max(fair, key=lambda index: records[index]["reliability"])
    reached = records[best]["reliability"]
    return best, [f"No candidate reaches reliability {target:g}; the best has {reached:.2f}."]
