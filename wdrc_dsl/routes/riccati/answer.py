"""The answer of the Riccati route."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import sympy

from wdrc_dsl.arrays import Floats, product
from wdrc_dsl.language.problem import Problem
from wdrc_dsl.routes.answer import Answer, ClosedForm, Distributions, Record, require_shape
from wdrc_dsl.routes.check import Check, known_error, unknown_error
from wdrc_dsl.routes.riccati.game import Saddle
from wdrc_dsl.routes.riccati.penalties import PenalisedProblem
from wdrc_dsl.routes.riccati.rounding import rounding_error
from wdrc_dsl.routes.riccati.structure import LinearQuadratic, read_structure
from wdrc_dsl.routes.riccati.undiscounted import undiscounted_value

#: Tables and plots show so many points along each state.
_DISPLAYED_NODES = 41


class RiccatiAnswer(Answer):
    """A saddle point for each stage of a linear-quadratic problem, at given penalties.

    The saddle points measure every variable from the centre of the `form`. The `penalty` is one
    number, or one for each stage if the stages have different ambiguity sets.
    """

    def __init__(
        self, form: LinearQuadratic, saddles: tuple[Saddle, ...], penalty: float | Floats
    ) -> None:
        self.problem = form.problem
        self.form = form
        self.saddles = saddles
        self.penalty = penalty
        n, m = len(self.problem.x), len(self.problem.u)
        self._state_centre, self._control_centre, self._noise_centre = np.split(
            form.centre, [n, n + m]
        )

    def critical_penalty(self) -> float:
        return self._critical_penalty

    @cached_property
    def _critical_penalty(self) -> float:
        return PenalisedProblem(self.form).critical_penalty()

    @property
    def stage_count(self) -> int | None:
        return None if self.problem.horizon is None else len(self.saddles)

    @property
    def box(self) -> Floats:
        upper = np.full(len(self.problem.x), np.inf)
        return np.array([-upper, upper])

    def time(self, stage: int) -> int:
        return self.form.times[0] + stage

    def closed_form(self, stage: int) -> ClosedForm:
        if stage == self.stage_count and self.form.terminal is not None:
            no_gain = np.full_like(self.saddles[0].gain, np.nan)  # The horizon has no control.
            return ClosedForm(self.problem.sign * self.form.terminal, no_gain, self._state_centre)
        saddle = self._saddle(stage)
        gain = saddle.gain.copy()
        gain[:, -1] += self._control_centre
        value = self._undiscounted_value if self._is_undiscounted else saddle.value
        return ClosedForm(self.problem.sign * value, gain, self._state_centre)

    @property
    def average(self) -> float | None:
        if not (self._is_undiscounted and self.problem.average):
            return None
        return self.problem.sign * float(self.saddles[0].value[-1, -1]) + 0.0

    @property
    def _is_undiscounted(self) -> bool:
        """Whether the saddle point holds the constant of one stage, not that of the value."""
        return self.form.terminal is None and self.problem.discount == 1

    @cached_property
    def _undiscounted_value(self) -> Floats:
        return undiscounted_value(self.form, self.saddles[0])

    def values(self, points: Floats, stage: int) -> Floats:
        with_one = np.column_stack([points - self._state_centre, np.ones(len(points))])
        return ((with_one @ self.closed_form(stage).value) * with_one).sum(axis=1)

    def controls(self, points: Floats, stage: int) -> Floats:
        gain = self._saddle(stage).gain
        return (points - self._state_centre) @ gain[:, :-1].T + gain[:, -1] + self._control_centre

    def worst_case(self, points: Floats, controls: Floats, stage: int) -> Distributions:
        noise, response = self.form.noises[self._index(stage)], self._saddle(stage).response
        nominal = Distributions.nominal(noise, len(points))
        if noise.nominal:
            return nominal
        # A move is a shift that the state and the control decide, plus a part for each sample.
        decided = np.hstack([points - self._state_centre, controls - self._control_centre])
        first_sample_column = decided.shape[1]
        shift = decided @ response[:, :first_sample_column].T + response[:, -1]
        deviations = noise.samples - self._noise_centre
        moved = noise.samples + deviations @ response[:, first_sample_column:-1].T
        prices = np.full(
            len(points), np.broadcast_to(self.penalty, len(self.saddles))[self._index(stage)]
        )
        return Distributions(moved + shift[:, None], nominal.weights, prices)

    def outcomes(self, stage: int) -> Callable[[Floats, Floats, Floats], Floats]:
        matrices = self.form.stages[self._index(stage)]

        def next_state_and_term(points: Floats, controls: Floats, disturbances: Floats) -> Floats:
            z = np.column_stack([points, controls, disturbances, np.ones(len(points))])
            z[:, :-1] -= self.form.centre
            term = self.problem.sign * (z @ matrices.cost * z).sum(axis=1)
            return np.column_stack([z @ matrices.dynamics.T + self._state_centre, term])

        return next_state_and_term

    def check(self, stage: int, points: Floats | None, iteration_error: float) -> Check:
        if any(noise.spends_budget for noise in self.form.noises[self._index(stage) :]):
            return unknown_error(
                "For a ball the closed form is a bound on the worst case, and its distance from "
                "the optimum is not known. method='policy_iteration' solves the ball on a grid."
            )
        where = "at the given states"
        if points is None:
            points, where = self.display_points(), "over the states that tables show"
        value = self.problem.sign * self.closed_form(stage).value
        deviations = points - self._state_centre
        if self._is_undiscounted:
            value = self.saddles[0].value
        if self.average is not None:
            deviations, where = np.zeros_like(deviations[:1]), "in the average"
        error = rounding_error(self.form, self.penalty, self._index(stage), value, deviations)
        if error == np.inf:
            return unknown_error("The problem is within rounding error of one without a solution.")
        return known_error(
            error, f"The solution is in closed form: this is its rounding error {where}."
        )

    def display_axes(self) -> list[Floats]:
        """Span the domain. An open side ends 1 from the centre, or 2 from the other side."""
        low, high = self.problem.domain
        low = np.where(np.isfinite(low), low, np.minimum(self._state_centre - 1, high - 2))
        high = np.where(np.isfinite(high), high, np.maximum(self._state_centre + 1, low + 2))
        return [np.linspace(*ends, _DISPLAYED_NODES) for ends in zip(low, high, strict=True)]

    def display_points(self) -> Floats:
        """Return a full grid of one or two states, and beyond that its diagonal."""
        axes = self.display_axes()
        if len(axes) <= 2:
            return product(axes)
        return np.column_stack(axes)

    def record(self, write_answer: Callable[[Answer], Any]) -> Record:
        fields = {
            "first_time": self.time(0),
            "saddles": [list(saddle) for saddle in self.saddles],
            "last": self.form.terminal,
            "penalty": self.penalty,
            "centre": self.form.centre,
            "fixed_policy": self.form.gains is not None,
        }
        return Record("riccati", fields)

    @classmethod
    def restore(cls, problem: Problem, record: Record) -> RiccatiAnswer:
        """Return the answer that a record holds. Raise ValueError if it does not fit."""
        fields = record.fields
        n, m, d = len(problem.x), len(problem.u), len(problem.w)
        value_shape = (n + 1, n + 1)
        shapes = value_shape, (m, n + 1), (d, n + m + d + 1)  # in the order of Saddle's fields
        saddles = [Saddle(*map(require_shape, parts, shapes)) for parts in fields["saddles"]]
        if not saddles:
            raise ValueError("there is no stage")
        terminal, times, gains = None, None, None
        if fields["last"] is not None:
            terminal = require_shape(fields["last"], value_shape)
            first_time = int(fields["first_time"])
            times = range(first_time, first_time + len(saddles))
        if fields["fixed_policy"]:
            gains = tuple(saddle.gain for saddle in saddles)
        # Format 1 has no centre: its matrices are about the origin.
        centre = require_shape(fields.get("centre", np.zeros(n + m + d)), (n + m + d,))
        form = read_structure(problem, times, policy=None, final_value=sympy.S.Zero, centre=centre)
        form = replace(form, terminal=terminal, gains=gains)
        if len(form.distinct_sets) > 1:
            return cls(form, tuple(saddles), require_shape(fields["penalty"], (len(saddles),)))
        return cls(form, tuple(saddles), float(fields["penalty"]))

    def _index(self, stage: int) -> int:
        """Return where a stage's matrices are kept. An infinite horizon has only one set."""
        return 0 if self.stage_count is None else stage

    def _saddle(self, stage: int) -> Saddle:
        return self.saddles[self._index(stage)]
