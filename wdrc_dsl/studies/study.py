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
        A distribution of one variable serves every entry, independently.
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
    experiment, random = Experiment(model, at, options), np.random.default_rng(seed)
    problem, name = experiment.problem, experiment.ambiguity._size_name
    counts = np.ravel(len(problem.noise.rows) if sizes is None else sizes).tolist()
    if not [positive_integer(count, "each sample size") for count in counts]:
        raise ModelError("give at least one sample size.")
    if test_size is None:
        test_size = 256 if len(problem.w) == 1 and hasattr(truth, "ppf") else 4096
    source, repeats = Source(problem, truth), range(positive_integer(datasets, "datasets"))
    test = experiment.testing(source.stand_in(positive_integer(test_size, "test_size"), random))
    trials = [Trial(source.draw(count, random), None, test) for count in counts for _ in repeats]
    chosen = default_sizes(experiment, counts[0]) if candidates is None else candidates
    tried = [None, *experiment.sizes(chosen)]
    scores = experiment.score(trials, tried, jobs, progress)
    records = [
        {
            "samples": count,
            name: np.nan if size is None else size,
            **scores.summary(slice(group * datasets, (group + 1) * datasets), column),
        }
        for group, count in enumerate(counts)
        for column, size in enumerate(tried)
    ]
    heading = f"Study of '{problem.name}' over {datasets} data sets, with 95% intervals"
    goal = "cost" if problem.sign > 0 else "reward"
    return Study(heading, name, goal, tuple(records), scores.warnings, scores.failures)
