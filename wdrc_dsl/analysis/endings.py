"""Where simulated paths stop, and what they are paid for it."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import sympy

from wdrc_dsl.arrays import Bools, Floats
from wdrc_dsl.compiler.functions import checked_stage_function
from wdrc_dsl.compiler.stops import has_stopped, stop_values
from wdrc_dsl.language.problem import Problem, Stop
from wdrc_dsl.language.stops import (
    arrival_rules,
    first_value,
    none_holds,
    regimes_of,
    stage_rules,
)


class Ending(NamedTuple):
    """Which paths stop, and the value of each stop. It is zero on the other paths."""

    stops: Bools
    values: Floats


class Endings:
    """A problem's rules for stopping. `inputs` are rows of states, controls, noise and recourse."""

    def __init__(self, problem: Problem) -> None:
        self._problem, self._regimes = problem, regimes_of(problem.chains)
        self._within = _as_expressions(stage_rules(problem))
        self._arrivals: dict[int, list[sympy.Basic]] = {}

    def at_state(self, points: Floats, time: int) -> Ending:
        """Apply the rules that the state alone decides."""
        stops, values = has_stopped(self._problem, points, time), np.zeros(len(points))
        if stops.any():
            values[stops] = stop_values(self._problem, points[stops], time)
        return Ending(stops, values)

    def within_stage(self, inputs: Floats, time: int) -> Ending:
        """Apply the rules that are decided within a stage."""
        goes_on, values = checked_stage_function(self._problem, self._within, time)(inputs).T
        return Ending(goes_on == 0, values)

    def on_arrival(self, inputs: Floats, following: Floats, time: int) -> Ending:
        """Apply the rules on the next state as a solve does, so that both round alike."""
        stops, values = np.zeros(len(inputs), dtype=bool), np.zeros(len(inputs))
        for index, regime in enumerate(self._regimes):
            chain_values = np.array(list(regime.values()), dtype=float)
            rows = (following[:, len(self._problem.x) :] == chain_values).all(axis=1)
            if not rows.any():
                continue
            if index not in self._arrivals:
                self._arrivals[index] = _as_expressions(arrival_rules(self._problem, regime))
            function = checked_stage_function(self._problem, self._arrivals[index], time)
            goes_on, values[rows] = function(inputs[rows]).T
            stops[rows] = goes_on == 0
        return Ending(stops, values)


def _as_expressions(rules: Sequence[Stop]) -> list[sympy.Basic]:
    return [none_holds(rules), first_value(rules, sympy.S.Zero)]
