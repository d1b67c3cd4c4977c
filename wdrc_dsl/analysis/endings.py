"""The totals of simulated paths, and where each of them stops."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import sympy

from wdrc_dsl.arrays import Bools, Floats, Ints
from wdrc_dsl.compiler.functions import checked_stage_function
from wdrc_dsl.compiler.stops import has_stopped, stop_values
from wdrc_dsl.language.problem import Problem, Stop
from wdrc_dsl.language.stops import arrival_rules, first_value, none_holds, regimes_of, stage_rules

#: Picks the paths that go on from those that were running. A slice picks all without a copy.
Rows = slice | Bools


class Ledger:
    """The total of each path, the step at which it stopped, and the paths that are `running`.

    Each argument has a row for each running path. `inputs` are its state, controls, disturbance
    and recourse. The methods that apply rules return the rows that go on.
    """

    def __init__(self, problem: Problem, paths: int) -> None:
        self.total, self.stopped_at = np.zeros(paths), np.full(paths, np.inf)
        self.running: Ints = np.arange(paths)
        self._problem = problem
        self._arrivals: dict[int, list[sympy.Basic]] = {}

    def pay(self, amounts: Floats, step: int) -> None:
        """Add amounts to the totals of the running paths."""
        self.total[self.running] += self._problem.discount**step * amounts

    def stop_at_states(self, points: Floats, step: int, time: int) -> Rows:
        """Apply the rules that the state alone decides."""
        stops, values = has_stopped(self._problem, points, time), np.zeros(len(points))
        if not stops.any():
            return slice(None)
        values[stops] = stop_values(self._problem, points[stops], time)
        return self._stop(stops, values, step)

    def stop_within_stage(self, inputs: Floats, step: int, time: int) -> Rows:
        """Apply the rules that are decided within a stage."""
        rules = stage_rules(self._problem)
        if not rules:
            return slice(None)
        function = checked_stage_function(self._problem, _as_expressions(rules), time)
        goes_on, values = function(inputs).T
        return self._stop(goes_on == 0, values, step)

    def stop_on_arrival(self, inputs: Floats, following: Floats, step: int, time: int) -> Rows:
        """Apply the rules on the states after a step as a solve does, so that both round alike."""
        problem = self._problem
        if not problem.stops:
            return slice(None)
        stops, values = np.zeros(len(inputs), dtype=bool), np.zeros(len(inputs))
        for index, regime in enumerate(regimes_of(problem.chains)):
            chain_values = np.array(list(regime.values()), dtype=float)
            rows = (following[:, len(problem.x) :] == chain_values).all(axis=1)
            if not rows.any():
                continue
            if index not in self._arrivals:
                self._arrivals[index] = _as_expressions(arrival_rules(problem, regime))
            function = checked_stage_function(problem, self._arrivals[index], time)
            goes_on, values[rows] = function(inputs[rows]).T
            stops[rows] = goes_on == 0
        return self._stop(stops, values, step + 1)

    def _stop(self, stops: Bools, values: Floats, step: int) -> Rows:
        """End some of the running paths. The `values` are zero on the others."""
        self.pay(values, step)
        self.stopped_at[self.running[stops]] = step
        self.running = self.running[~stops]
        return ~stops


def _as_expressions(rules: Sequence[Stop]) -> list[sympy.Basic]:
    return [none_holds(rules), first_value(rules, sympy.S.Zero)]
