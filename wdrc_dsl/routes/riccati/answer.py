"""The answer of the Riccati route."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property

import numpy as np

from wdrc_dsl.arrays import Floats
from wdrc_dsl.routes.answer import Answer, ClosedForm, Distributions
from wdrc_dsl.routes.riccati.game import Saddle
from wdrc_dsl.routes.riccati.penalties import PenalisedProblem
from wdrc_dsl.routes.riccati.structure import LinearQuadratic


class RiccatiAnswer(Answer):
    """A saddle point for each stage of a linear-quadratic problem, at one penalty."""

    def __init__(self, form: LinearQuadratic, saddles: tuple[Saddle, ...], penalty: float) -> None:
        self.problem, self.form, self.saddles, self.penalty = form.problem, form, saddles, penalty

    @cached_property
    def critical_penalty(self) -> float:
        """The penalty at or below which the adversary can make the cost infinite."""
        return PenalisedProblem(self.form).critical()

    @property
    def stage_count(self) -> int | None:
        return None if self.problem.horizon is None else len(self.saddles)

    @property
    def box(self) -> Floats:
        return np.full((2, len(self.problem.x)), np.inf) * [[-1], [1]]

    def time(self, stage: int) -> int:
        return self.form.times[0] + stage

    def closed_form(self, stage: int) -> ClosedForm:
        if stage == self.stage_count and self.form.last is not None:
            return ClosedForm(self.problem.sign * self.form.last, np.nan * self.saddles[0].gain)
        saddle = self._saddle(stage)
        return ClosedForm(self.problem.sign * saddle.value, saddle.gain)

    def values(self, points: Floats, stage: int) -> Floats:
        lifted = np.column_stack([points, np.ones(len(points))])
        return ((lifted @ self.closed_form(stage).value) * lifted).sum(axis=1)

    def controls(self, points: Floats, stage: int) -> Floats:
        gain = self._saddle(stage).gain
        return points @ gain[:, :-1].T + gain[:, -1]

    def worst_case(self, points: Floats, controls: Floats, stage: int) -> Distributions:
        noise, reply = self.problem.noise, self._saddle(stage).reply
        nominal = Distributions.nominal(noise, len(points))
        if noise.nominal:
            return nominal
        known = np.hstack([points, controls])
        shift = known @ reply[:, : known.shape[1]].T + reply[:, -1]
        moved = noise.samples + noise.samples @ reply[:, known.shape[1] : -1].T
        prices = np.full(len(points), self.penalty)
        return Distributions(moved + shift[:, None], nominal.weights, prices)

    def outcomes(self, stage: int) -> Callable[[Floats, Floats, Floats], Floats]:
        matrices = self.form.stages[0 if self.stage_count is None else stage]

        def follow(*parts: Floats) -> Floats:
            z = np.column_stack([*parts, np.ones(len(parts[0]))])
            term = self.problem.sign * (z @ matrices.cost * z).sum(axis=1)
            return np.column_stack([z @ matrices.dynamics.T, term])

        return follow

    def _saddle(self, stage: int) -> Saddle:
        return self.saddles[0 if self.stage_count is None else stage]
