"""Train on some samples and test on others, for every candidate, through joblib.

All random choices are made before the work is shared out, and warm starts stay within a trial, so
no result depends on the number of workers.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy

from wdrc_dsl.arrays import Floats
from wdrc_dsl.errors import ModelError, SolveError, WdrcError, warn
from wdrc_dsl.language.ambiguity import AmbiguitySet, Empirical
from wdrc_dsl.language.problem import Problem
from wdrc_dsl.language.states import read_state
from wdrc_dsl.model import Model
from wdrc_dsl.progress import Progress
from wdrc_dsl.routes.answer import ValueAtStage
from wdrc_dsl.routes.options import Options
from wdrc_dsl.routes.route import Result
from wdrc_dsl.routes.run import run

_CONFIDENCE_Z = 1.959964  # 95%


@dataclass(frozen=True, eq=False)
class Trial:
    """Training samples with their weights, and the problem that tests the policy."""

    samples: Floats
    weights: Floats | None
    test: Problem


@dataclass(frozen=True, eq=False)
class Scores:
    """Arrays by trial and candidate, NaN where a solve failed. `kept` is 1 if a promise held."""

    promised: Floats
    achieved: Floats
    kept: Floats
    failures: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()

    def summary(self, trials: slice, column: int) -> dict[str, Any]:
        """Return one candidate's means over some trials, with 95% confidence intervals."""
        good = ~np.isnan(self.kept[trials, column])
        promised, achieved, kept = (
            array[trials, column][good] for array in (self.promised, self.achieved, self.kept)
        )
        count, z = np.float64(good.sum()), _CONFIDENCE_Z
        with np.errstate(all="ignore"):
            share, mean = kept.sum() / count, achieved.sum() / count
            centre = (share + z**2 / (2 * count)) / (1 + z**2 / count)  # Wilson's interval
            half = (
                z * np.sqrt(share * (1 - share) / count + (z / count / 2) ** 2) / (1 + z**2 / count)
            )
            error = np.sqrt(((achieved - mean) ** 2).sum() / (count - 1) / count)
            margin = scipy.special.stdtrit(count - 1, 0.975) * error
            return {
                "value": promised.sum() / count,
                "out_of_sample": mean,
                "out_of_sample_low": mean - margin,
                "out_of_sample_high": mean + margin,
                "reliability": share,
                "reliability_low": max(centre - half, 0.0),
                "reliability_high": min(centre + half, 1.0),
                "failures": int((~good).sum()),
            }


class Experiment:
    """A model whose ambiguity set is to be tried at several sizes, judged at one state."""

    def __init__(self, model: Model, at: Any, options: Mapping[str, Any]) -> None:
        if not isinstance(model, Model):
            raise ModelError(f"expected a Model, not {type(model).__name__}.")
        self.model, self.problem = model, model._problem
        if self.problem.ambiguity is None or not self.problem.ambiguity._size_name:
            raise ModelError(
                f"the ambiguity set of '{model.name}' has no radius, penalty or level to vary. "
                "Give it one, such as wd.WassersteinBall(samples, radius=0, p=1)."
            )
        self.ambiguity: AmbiguitySet = self.problem.ambiguity
        self.point = read_state(self.problem, {} if at is None else at)
        self.options: Options = replace(model._options(options), at=self.point, progress=False)
        # A mistake that would spoil every trial is better raised here.
        answer = self.solve(Empirical(self.problem.noise.rows)).answer
        read_state(self.problem, {} if at is None else at, answer.box)

    def sizes(self, candidates: Any) -> list[float]:
        """Return candidate radii, penalties or levels, checked and sorted."""
        sizes = sorted(
            {self.ambiguity._checked_size(size) for size in np.ravel(candidates).tolist()}
        )
        if not sizes:
            raise ModelError("give at least one candidate.")
        return sizes

    def testing(self, samples: Floats, weights: Floats | None = None) -> Problem:
        """Return the problem whose disturbance follows these samples."""
        return self.model.with_ambiguity(Empirical(samples, weights))._problem

    def solve(self, ambiguity: AmbiguitySet, near: Result | None = None) -> Result:
        """Solve the model with another set, starting from a nearby result."""
        initial = near and ValueAtStage(near.answer, 0)
        return run(
            self.model.with_ambiguity(ambiguity)._problem, replace(self.options, initial=initial)
        )

    def score(
        self,
        trials: Sequence[Trial],
        sizes: Sequence[float | None],
        jobs: int | None,
        progress: bool | None,
    ) -> Scores:
        """Run all trials. A size of None stands for the sample average."""
        from joblib import Parallel, delayed

        tasks = (delayed(self._score_one)(trial, sizes) for trial in trials)
        results = []
        with Progress(self.problem.name, progress) as bar:
            for result in Parallel(jobs, return_as="generator")(tasks):
                results.append(result)
                bar.advance(len(results) / len(trials))
        table = np.array([numbers for numbers, *_ in results])
        failures = [
            f"trial {i}, {text}" for i, (_, found, _) in enumerate(results) for text in found
        ]
        if np.isnan(table).all():
            raise SolveError(f"every solve failed. The first: {failures[0]}")
        warned = Counter(text for *_, texts in results for text in texts)
        notes = [
            f"{len(failures)} solves failed and are left out. The first: {text}"
            for text in failures[:1]
        ]
        notes += [
            f"The solves gave {warned.total()} warning(s), such as: {text}"
            for text, _ in warned.most_common(1)
        ]
        for note in notes:
            warn(note)
        return Scores(table[..., 0], table[..., 1], table[..., 2], tuple(failures), tuple(notes))

    def _score_one(
        self, trial: Trial, sizes: Sequence[float | None]
    ) -> tuple[Floats, list[str], list[str]]:
        numbers, failures, warnings = np.full((len(sizes), 3), np.nan), [], list[str]()
        trained, point = None, self.point[None]
        for row, size in enumerate(sizes):
            ambiguity: AmbiguitySet = Empirical(trial.samples, trial.weights)
            if size is not None:
                ambiguity = self.ambiguity._with(trial.samples, trial.weights, size)
            try:
                trained = self.solve(ambiguity, trained)
                tested = run(trial.test, self.options, trained.answer)
                if not (trained.report.converged and tested.report.converged):
                    raise SolveError("the iteration did not converge.")
            except WdrcError as error:
                name = "sample average" if size is None else f"{self.ambiguity._size_name} {size:g}"
                failures.append(f"{name}: {error}")
                continue
            warnings += trained.warnings
            promised, achieved = (float(r.answer.values(point, 0)[0]) for r in (trained, tested))
            slack = trained.report.error_bound + tested.report.error_bound + 1e-12 * abs(promised)
            sign = self.problem.sign
            numbers[row] = promised, achieved, sign * achieved <= sign * promised + slack
        return numbers, failures, warnings
