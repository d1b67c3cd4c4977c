"""Measure what robustness buys, when the true distribution is known."""

from __future__ import annotations

from typing import Any

import numpy as np

from wdrc_dsl.analysis.draws import Source
from wdrc_dsl.errors import ModelError
from wdrc_dsl.model import Model
from wdrc_dsl.routes.options import positive_integer
from wdrc_dsl.studies.calibration import default_sizes
from wdrc_dsl.studies.results import Study
from wdrc_dsl.studies.trials import Experiment, Trial

#: By default the truth is represented by so many quantiles of one disturbance, or else points.
_TEST_QUANTILES = 256
_TEST_POINTS = 4096


def study(
    model: Model,
    truth: Any,
    *,
    at: Any = None,
    sizes: Any = None,
    candidates: Any = None,
    datasets: int = 100,
    test_size: int | None = None,
    seed: Any = 0,
    jobs: int | None = None,
    progress: bool | None = None,
    **options: Any,
) -> Study:
    """Train on fresh data sets from a known distribution, and test each policy under it.

    Reliability is the share of data sets whose policy does at least as well as its value promised.
    All candidates, and the sample average, see the same data sets.

    Parameters
    ----------
    model : Model
        Its ambiguity set gives the kind of set.
    truth : SciPy distribution or samples
        A distribution of one variable serves every entry, independently. With vectors as its
        parameters, it has one variable for each entry.
    at : dict
        The state at which totals are compared.
    sizes : sequence of int, optional
        Sample sizes; by default the model's own.
    candidates : sequence of float, optional
        Radii, penalties or levels; by default those of `calibrate`.
    datasets : int
        Data sets for each sample size.
    test_size : int, optional
        The points that approximate `truth`: by default 256 quantiles of a single disturbance,
        and otherwise 4,096 points.
    seed, jobs, progress
        For the data, for joblib, and as for `Model.solve`, whose other options pass through.
    """
    experiment = Experiment(model, at, options)
    random = np.random.default_rng(seed)
    problem, size_name = experiment.problem, experiment.ambiguity._size_name
    counts = _sample_counts(len(problem.noise.rows) if sizes is None else sizes)
    source = Source(problem, truth)
    if test_size is None:
        is_single = len(problem.w) == 1
        test_size = _TEST_QUANTILES if is_single and source.has_quantiles else _TEST_POINTS
    datasets = positive_integer(datasets, "datasets")
    test_rows = source.representative_rows(positive_integer(test_size, "test_size"), random)
    test = experiment.test_problem(test_rows)
    trials = [
        Trial(source.draw(count, random), None, test) for count in counts for _ in range(datasets)
    ]
    if candidates is None:
        candidates = default_sizes(experiment, counts[0])
    set_sizes = [None, *experiment.checked_sizes(candidates)]  # None is the sample average
    scores = experiment.score(trials, set_sizes, jobs, progress)
    records = []
    for group, count in enumerate(counts):
        own_trials = slice(group * datasets, (group + 1) * datasets)
        for column, size in enumerate(set_sizes):
            key = {"samples": count, size_name: np.nan if size is None else size}
            records.append(key | scores.summary(own_trials, column))
    return Study(
        _heading=f"Study of '{problem.name}' over {datasets} data sets, with 95% intervals",
        _size_name=size_name,
        _goal=experiment.goal,
        _records=tuple(records),
        _remarks=scores.warnings,
        failures=scores.failures,
    )


def _sample_counts(given: Any) -> list[int]:
    """Return one sample size or several as a checked list."""
    counts = [positive_integer(count, "each sample size") for count in np.ravel(given).tolist()]
    if not counts:
        raise ModelError("give at least one sample size.")
    return counts
