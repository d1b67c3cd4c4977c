"""Measure the costs and the controls at one state, in a way that no choice of units affects.

Tolerances are shares of a *unit of cost*. The size of the cost will not do for that, since a
constant may have been added to it. So the unit is the largest of these differences:

- the spread of the loss over the disturbance points, and of the tabulated cost to go;
- the gain from changing one control, by steps of every order of magnitude;
- a multiple of the loss's rounding error, below which no tolerance can be met.
"""

from __future__ import annotations

import math
from functools import cached_property

import numpy as np
import sympy

from wdrc_dsl.arrays import Floats, largest
from wdrc_dsl.routes.grid.pyomo.evaluator import StageEvaluator

#: The tightest tolerance, as a share of the unit of cost.
TIGHTEST_TOLERANCE = 1e-9
#: The steps by which each control is changed.
_STEPS = 10.0 ** np.arange(-15, 16)
#: The relative error of a number after a few operations.
_ROUNDING = 4e-16
#: The effect of that error is measured between these multiples of it, which are evenly spaced.
_PROBED_ERRORS = np.array([10, 20, 30])
#: Changes of the controls are judged on this many disturbance points at most.
_MOST_POINTS = 8


class Gauge:
    """The losses around some controls, at one state and on some disturbance points."""

    def __init__(
        self, evaluator: StageEvaluator, state: Floats, controls: Floats, points: Floats
    ) -> None:
        self._evaluator, self._state, self._controls = evaluator, state, controls
        self._losses = evaluator.losses(state, controls, points)
        #: A few of the points, which stand for all.
        self._few_points = points[:: math.ceil(len(points) / _MOST_POINTS)]
        self._changes: dict[tuple[sympy.Expr, float], float] = {}

    def first_unit(self) -> float:
        """Return the unit of cost for controls that may be far from the best."""
        _, losses = self._trials
        own_loss = self._mean_loss(self._controls[None])[0]
        # Where the loss still falls at the longest step, only the worst case limits the gain.
        falls_on = losses[..., -1] < losses[..., -2]
        least_loss = losses[~falls_on].min(initial=np.inf)
        gain = own_loss - least_loss if np.isfinite([own_loss, least_loss]).all() else 0.0
        return max(self.final_unit(), gain) or self._cost_of_a_change()

    def final_unit(self) -> float:
        """Return the unit of cost for controls that are near the best. It may be zero."""
        table = self._evaluator.table_at(self._state)
        spread = _spread(self._losses)
        if table is not None:
            spread = max(spread, _spread(table))
        return max(spread, self._rounding_error() / TIGHTEST_TOLERANCE)

    def better_start(self) -> Floats:
        """Return the controls after the one change that lowers the mean loss most."""
        trials, losses = self._trials
        losses = np.where((losses[..., -1:] < losses[..., -2:-1]), np.inf, losses)
        if losses.size == 0 or losses.min() >= self._mean_loss(self._controls[None])[0]:
            return self._controls
        return trials[np.unravel_index(losses.argmin(), losses.shape)]

    def nearby_change(self, expression: sympy.Expr, unit: float) -> float:
        """Return how much an expression changes with controls that cost about `unit` more."""
        key = expression, unit
        if key not in self._changes:
            controls = self._nearby_controls(unit)[:, None]
            values = self._evaluator.values([expression], self._state, controls, self._few_points)
            with np.errstate(invalid="ignore"):
                self._changes[key] = largest(values - values[0]) or largest(values) or 1.0
        return self._changes[key]

    def _nearby_controls(self, unit: float) -> Floats:
        """Return the controls, and the least change of each that moves the loss by `unit`.

        If there is none, it is the change that moves the loss most.
        """
        trials, losses = self._trials
        own_loss = self._mean_loss(self._controls[None])[0]
        nearby = [self._controls]
        for column, (own_trials, own_losses) in enumerate(zip(trials, losses, strict=True)):
            candidates = own_trials.reshape(-1, len(self._controls))
            with np.errstate(invalid="ignore"):
                changes = np.nan_to_num(abs(own_losses.ravel() - own_loss), posinf=0)
            enough = candidates[changes >= min(unit, changes.max())]
            nearby.append(enough[abs(enough[:, column] - self._controls[column]).argmin()])
        return np.array(nearby)

    @cached_property
    def _trials(self) -> tuple[Floats, Floats]:
        """Feasible changes of the controls, and their mean losses.

        The axes are the control that changes, the ladder of steps, and the step. Ladders go both
        ways from the controls, and inwards from each end of the control's interval.
        """
        count, controls = len(self._controls), self._controls
        if count == 0:
            return np.zeros((0, 1, len(_STEPS), 0)), np.zeros((0, 1, len(_STEPS)))
        lows, highs = self._evaluator.intervals(self._state, controls)
        lows, highs = (np.where(np.isfinite(ends), ends, controls) for ends in (lows, highs))
        starts = np.column_stack([controls, controls, lows, highs])
        values = starts[..., None] + np.outer([1, -1, 1, -1], _STEPS)
        is_changed = np.eye(count, dtype=bool)[:, None, None]
        trials = np.where(is_changed, values[..., None], controls).reshape(-1, count)
        states = np.broadcast_to(self._state, (len(trials), len(self._state)))
        projection = self._evaluator.project(states, trials)
        losses = np.where(projection.violations == 0, self._mean_loss(projection.controls), np.inf)
        return projection.controls.reshape(*values.shape, count), losses.reshape(values.shape)

    def _mean_loss(self, controls: Floats) -> Floats:
        """Return the mean loss of each row of controls, with infinity where it has no value."""
        with np.errstate(all="ignore"):
            losses = self._evaluator.losses(self._state, controls[:, None], self._few_points)
            means = losses.mean(axis=1)
        return np.where(np.isfinite(means), means, np.inf)

    def _cost_of_a_change(self) -> float:
        """Return a unit where the loss is exactly zero: its median change over the trials."""
        _, losses = self._trials
        changes = abs(losses[np.isfinite(losses) & (losses != 0)])
        return float(np.median(changes)) if changes.size else 1.0

    def _rounding_error(self) -> float:
        """Return how much the losses change when the state, controls or points are rounded."""
        # The axes are the argument that is rounded, the multiple of its error, and the point.
        errors = _ROUNDING * np.eye(3)[:, :, None, None, None] * _PROBED_ERRORS[:, None, None]
        of_state, of_controls, of_points = errors
        # The Markov states are exact.
        is_state = np.arange(len(self._state)) < len(self._evaluator.program.problem.x)
        with np.errstate(all="ignore"):
            losses = self._evaluator.losses(
                self._state * (1 + of_state * is_state),
                self._controls * (1 + of_controls),
                self._few_points * (1 + of_points),
            )
            # The lesser of two differences leaves out a jump of the loss.
            changes = abs(np.diff(losses, axis=1)).min(axis=1) / _PROBED_ERRORS[0]
        return _ROUNDING * largest(self._losses) + sum(map(largest, changes))


def _spread(values: Floats) -> float:
    finite = values[np.isfinite(values)]
    return float(np.ptp(finite)) if finite.size else 0.0
