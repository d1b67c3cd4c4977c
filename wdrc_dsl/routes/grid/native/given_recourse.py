"""The recourse of a policy that the user gave, held to the model's bounds and constraints."""

from __future__ import annotations

import numpy as np

from wdrc_dsl.arrays import Bools, Floats
from wdrc_dsl.compiler.feasibility import residuals
from wdrc_dsl.compiler.functions import Function, stage_lowering
from wdrc_dsl.language.problem import Problem, integer_mask
from wdrc_dsl.routes.policies import Policy
from wdrc_dsl.routes.stage.recourse import late_problem

#: Recourse counts as feasible if a move by this share of its largest entry could make it so.
_SLACK = 1e-7
#: Integer recourse may be this far from an integer.
_INTEGER_SLACK = 1e-9
#: An iteration asks for the same recourse in every sweep, so this many numbers are remembered.
_REMEMBERED_NUMBERS = 10_000_000


class GivenRecourse:
    """Gives a policy's recourse for `observed` rows: a point, the controls and a disturbance."""

    def __init__(self, problem: Problem, policy: Policy) -> None:
        self._problem, self._policy, self._late = problem, policy, late_problem(problem)
        self._residuals: dict[int, Function] = {}  # The key is the time.
        self._known: dict[tuple[int, bytes], Floats] = {}
        self._known_numbers = 0
        self._prepared: dict[tuple[int, bytes], Floats] = {}

    def feasible(self, observed: Floats, time: int) -> Floats:
        """Return the recourse, with NaN where it breaks a bound or a constraint."""
        first_control = len(self._problem.coordinates)
        splits = [first_control, first_control + len(self._problem.u)]
        points, controls, disturbances = np.hsplit(observed, splits)
        recourse = self._policy.recourse(points, controls, disturbances, time)
        with np.errstate(invalid="ignore"):
            return np.where(self._breaks(observed, recourse, time)[:, None], np.nan, recourse)

    def remembered(self, observed: Floats, time: int) -> Floats:
        """Return the result of `feasible`, from memory if the same rows have come before."""
        key = time, observed.tobytes()
        recourse = self._prepared.get(key, self._known.get(key))
        if recourse is None:
            recourse = self.feasible(observed, time)
            if self._problem.horizon is None and self._known_numbers < _REMEMBERED_NUMBERS:
                self._known[key] = recourse
                self._known_numbers += observed.size + recourse.size
        return recourse

    def prepare(self, decided: Floats, disturbances: Floats, time: int) -> None:
        """Find in one call what a sweep will ask for, at each row of a point and its controls."""
        count, width = len(disturbances), decided.shape[1] + disturbances.shape[1]
        most = _REMEMBERED_NUMBERS // (count * (width + len(self._problem.r)))
        decided = decided[np.isfinite(decided).all(axis=1)][:most]
        self._prepared = {}
        if len(decided) == 0:
            return
        pairs = np.repeat(decided, count, axis=0), np.tile(disturbances, (len(decided), 1))
        observed = np.hstack(pairs)
        recourse = self.remembered(observed, time)
        for start in range(0, len(observed), count):
            rows = slice(start, start + count)
            self._prepared[time, observed[rows].tobytes()] = recourse[rows]

    def _breaks(self, observed: Floats, recourse: Floats, time: int) -> Bools:
        function = self._residual_function(time)
        values = function(observed, recourse)
        broken = np.asarray(~(values <= 0).all(axis=1))
        if broken.any():
            suspect, values = recourse[broken], values[broken]
            slack = np.zeros_like(values)
            for column in range(suspect.shape[1]):
                moved = suspect.copy()
                moved[:, column] += _SLACK * np.abs(suspect).max(axis=1)
                slack += np.nan_to_num(abs(function(observed[broken], moved) - values), posinf=0)
            broken[broken] = ~(values <= slack).all(axis=1)
        fractional = abs(recourse - np.rint(recourse)) > _INTEGER_SLACK
        wrong = (fractional & integer_mask(self._problem.recourse)) | ~np.isfinite(recourse)
        return broken | wrong.any(axis=1)

    def _residual_function(self, time: int) -> Function:
        function = self._residuals.get(time)
        if function is None:
            lower = stage_lowering(self._late, time)
            found = residuals(self._late, lower, self._late.support)
            function = Function(lower.graph, [lower.graph.snapped(node) for node, _ in found])
            self._residuals = {time: function}
        return function
