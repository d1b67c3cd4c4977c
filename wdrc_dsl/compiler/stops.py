"""The states at which the process has stopped, and their values, as functions of arrays."""

from __future__ import annotations

import numpy as np
import sympy

from wdrc_dsl.arrays import Bools, Floats
from wdrc_dsl.compiler.functions import checked_stage_function, stage_function
from wdrc_dsl.language.problem import Problem
from wdrc_dsl.language.stops import first_value, none_holds, state_rules


def has_stopped(problem: Problem, points: Floats, time: int) -> Bools:
    """Return whether a rule on the state alone ends the process at each point."""
    rules = state_rules(problem, time)
    if not rules:
        return np.zeros(points.shape[:-1], dtype=bool)
    return np.asarray(stage_function(problem, [none_holds(rules)], time)(points)[..., 0] == 0)


def stop_values(problem: Problem, points: Floats, time: int) -> Floats:
    """Return the values, in the user's sign, at points where the process has stopped."""
    value = first_value(state_rules(problem, time), sympy.S.Zero)
    return checked_stage_function(problem, [value], time)(points)[..., 0]
