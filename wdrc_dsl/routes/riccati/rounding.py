"""Estimate the rounding error of a closed-form value.

A stable algorithm returns the exact solution of a problem whose numbers are slightly off (Higham,
"Accuracy and stability of numerical algorithms", 2002). So the problem is solved again with such
errors put into its matrices, and the change of the value shows how far rounding can move it. A
linear term is a sum over the centre's entries, so its error grows with the centre.

Evaluating z' V z at a state adds an error of about the same share of |z|' |V| |z|.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from wdrc_dsl.arrays import Floats, largest
from wdrc_dsl.routes.riccati.game import Inadmissible, Unbounded
from wdrc_dsl.routes.riccati.penalties import PenalisedProblem
from wdrc_dsl.routes.riccati.stationary import Unstabilisable
from wdrc_dsl.routes.riccati.structure import LinearQuadratic, StageMatrices

#: The relative error put into each number, which is a few times that of one operation.
_RELATIVE_ERROR = 1e-15
_TRIALS = 3


def rounding_error(
    form: LinearQuadratic, penalty: float | Floats, stage: int, value: Floats, deviations: Floats
) -> float:
    """Return the largest error of a stage's `value`, at states given relative to the centre.

    It is infinite if errors of rounding size can make the problem unsolvable.
    """
    z = np.column_stack([deviations, np.ones(len(deviations))])
    evaluation_error = _RELATIVE_ERROR * largest((abs(z) @ abs(value) * abs(z)).sum(axis=1))
    if stage == len(form.stages):  # The terminal value is read, not solved for.
        return evaluation_error
    random, changes = np.random.default_rng(0), []
    for _ in range(_TRIALS):
        stages = {s: _perturbed(s, form.centre, random) for s in form.distinct_stages}
        nearby = replace(form, stages=tuple(stages[s] for s in form.stages))
        try:
            other = PenalisedProblem(nearby).solve(penalty)[stage].value
        except (Inadmissible, Unbounded, Unstabilisable):
            return np.inf
        changes.append(largest((z @ (other - value) * z).sum(axis=1)))
    return evaluation_error + max(changes)


def _perturbed(stage: StageMatrices, centre: Floats, random: np.random.Generator) -> StageMatrices:
    """Return a stage with errors of rounding size. The cost keeps its rank and its signs."""

    def errors(*shape: int) -> Floats:
        return _RELATIVE_ERROR * random.uniform(-1, 1, shape)

    size = len(stage.cost)
    change = np.diag(1 + errors(size))
    change[:-1, -1] = errors(size - 1) * centre
    dynamics = stage.dynamics * (1 + errors(*stage.dynamics.shape))
    dynamics[:, -1] += stage.dynamics[:, :-1] @ (errors(size - 1) * centre)
    return StageMatrices(dynamics, change.T @ stage.cost @ change, stage.controls)
