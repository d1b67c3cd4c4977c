"""The values that each iteration scheme gives to the next Bellman sweep.

A sweep from the values v gives Tv and a greedy policy g. Let T_g be that policy's operator, which
keeps the controls and still takes the worst case. The next values are

    value iteration:              Tv
    modified policy iteration:    (T_g)^k v, for an order k >= 1
    policy iteration:             the fixed point of T_g

That fixed point is itself a decision problem for the adversary, which policy iteration solves too:
it alternates between the value of a Markov chain and a new worst case. The outer iteration is
Newton's method for v = Tv, so early steps need not be exact. Each evaluation and each sweep is only
as accurate as the residual that is expected next.

Sources: Puterman, "Markov decision processes: discrete stochastic dynamic programming", 1994.
Hoffman and Karp, "On nonterminating stochastic games", 1966, for the nested iteration. Yang,
"Wasserstein distributionally robust stochastic control: a data-driven approach", 2021.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterable, Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np

from wdrc_dsl.arrays import Floats, largest, spread
from wdrc_dsl.routes.grid.operators import Operators
from wdrc_dsl.routes.grid.transition import Transitions
from wdrc_dsl.routes.options import Options, positive_integer
from wdrc_dsl.routes.stage.step import Effort, Start, Sweep

#: The order of modified policy iteration, unless the option `sweeps` gives it.
_DEFAULT_ORDER = 20
#: The default number of iterations is enough to shrink an error by this factor.
_MACHINE_PRECISION = 1e-16
#: Policy iteration gets so many iterations, beyond those that it takes to cross the grid.
_MOST_POLICY_ITERATIONS = 200
#: The evaluation of one policy tries at most so many worst cases.
_MOST_ADVERSARY_ITERATIONS = 50
#: The first sweep of policy iteration is accurate to this share of the initial values' spread.
_FIRST_ACCURACY = 1e-7
#: At first, a policy iteration is expected to shrink the residual by this factor or better.
_INITIAL_CONTRACTION = 0.1
#: A sweep is rough while the expected residual exceeds the target by this factor.
_ROUGH_FACTOR = 3
#: No evaluation has to be more accurate than this share of the target residual.
_EVALUATION_SHARE = 0.25
#: A step's own searches are accurate to this share of the residual that it is meant to reach.
_STEP_SHARE = 1e-2
#: Values that differ by less than this share of their size count as equal.
_EQUAL_VALUES = 1e-13


class Iterate(NamedTuple):
    """The values that the next sweep is applied to, with its warm start and its effort."""

    values: Floats
    start: Start
    effort: Effort


class ValueIteration:
    """The scheme that passes on each sweep's values. The other schemes extend it."""

    def __init__(self, operators: Operators) -> None:
        self._operators = operators
        self._mesh = operators.grid.mesh
        self._discount = operators.grid.problem.discount

    @property
    def iteration_limit(self) -> int:
        """The default limit: enough sweeps to cross the grid and shrink any error to rounding."""
        contraction = max(self._discount, 0.1)  # The logarithm needs a positive base.
        return sum(self._mesh.shape) + math.ceil(math.log(_MACHINE_PRECISION, contraction))

    def first_iterate(self, values: Floats, controls: Start, accuracy: float) -> Iterate:
        """Return the input of the first sweep. A full sweep needs the given `accuracy`."""
        return Iterate(values, controls, Effort(accuracy))

    def next_iterate(
        self, values: Floats, sweep: Sweep, residual: float, target: float, accuracy: float
    ) -> Iterate:
        """Return the input of the next sweep.

        The last `sweep` was applied to `values`, and changed them by `residual`. The iteration can
        stop at the residual `target`, after a full sweep with the given `accuracy`.
        """
        return Iterate(sweep.values, sweep, Effort(accuracy))


class ModifiedPolicyIteration(ValueIteration):
    """The scheme that applies each greedy policy's operator a few times."""

    def __init__(self, operators: Operators, sweeps: int | Iterable[int] | None) -> None:
        super().__init__(operators)
        self._orders = _orders(_DEFAULT_ORDER if sweeps is None else sweeps)

    def next_iterate(
        self, values: Floats, sweep: Sweep, residual: float, target: float, accuracy: float
    ) -> Iterate:
        effort = Effort(accuracy)
        # The Bellman sweep was the first application of the policy's operator.
        for _ in range(next(self._orders) - 1):
            sweep = self._operators.keep_controls(sweep.values, sweep, effort)
            effort = Effort(accuracy, provisional=True)
        return Iterate(sweep.values, sweep, effort)


class PolicyIteration(ValueIteration):
    """The scheme that evaluates each greedy policy against its own worst adversary.

    With extrapolation the operator is not monotone, so an evaluation can raise the residual. It is
    then discarded, and value iteration runs for a while: twice as long after each such failure.
    The same can happen where recourse and an adversary change together in an evaluation.
    """

    def __init__(self, operators: Operators) -> None:
        super().__init__(operators)
        problem = operators.grid.problem
        self._may_stall = self._mesh.extrapolate or (bool(problem.r) and not problem.is_nominal)
        self._last_residual = math.inf
        self._least_residual = math.inf
        self._contraction = _INITIAL_CONTRACTION
        #: What value iteration would have passed on, if the last iterate came from an evaluation.
        self._fallback: Iterate | None = None
        #: The length of the last run of value iteration, and how many of its sweeps remain.
        self._fallback_length = 1
        self._fallback_remaining = 0

    @cached_property
    def _transitions(self) -> Transitions:
        # The first sweep decides the points, and it comes before the first evaluation.
        return Transitions(self._operators.grid, points=self._operators.points)

    @property
    def iteration_limit(self) -> int:
        limit = super().iteration_limit
        if self._may_stall:  # It may have to fall back on value iteration.
            return limit
        return min(limit, sum(self._mesh.shape) + _MOST_POLICY_ITERATIONS)

    def first_iterate(self, values: Floats, controls: Start, accuracy: float) -> Iterate:
        if self._discount == 0:  # One full sweep gives the answer.
            return super().first_iterate(values, controls, accuracy)
        accuracy = _FIRST_ACCURACY * value_scale(values)
        if accuracy == 0:  # Nothing gives a scale yet.
            accuracy = math.inf
        return Iterate(values, controls, Effort(accuracy, rough=True, provisional=True))

    def next_iterate(
        self, values: Floats, sweep: Sweep, residual: float, target: float, accuracy: float
    ) -> Iterate:
        stalled = residual >= self._last_residual
        self._last_residual = residual
        fallback = self._fallback
        self._fallback = None
        if stalled and fallback is not None and self._may_stall:
            self._fallback_length *= 2
            self._fallback_remaining = self._fallback_length
            return fallback
        unevaluated = super().next_iterate(values, sweep, residual, target, accuracy)
        if self._fallback_remaining > 0:
            self._fallback_remaining -= 1
            return unevaluated
        if residual == 0:
            return unevaluated
        self._fallback = unevaluated
        self._least_residual = min(self._least_residual, residual)
        if stalled:
            self._contraction /= 2
        expected = self._expected_residual(sweep.values)
        tolerance = max(expected, _EVALUATION_SHARE * target)
        values, sweep = self._evaluate_policy(values, sweep, tolerance)
        rough = expected > _ROUGH_FACTOR * target
        if rough:
            accuracy = max(_STEP_SHARE * expected, accuracy)
        return Iterate(values, sweep, Effort(accuracy, rough, provisional=True))

    def _expected_residual(self, values: Floats) -> float:
        """Return a guess of the next residual. Newton's method squares the relative residual."""
        least = self._least_residual
        relative = least / max(value_scale(values), least)
        return least * min(self._contraction, relative)

    def _evaluate_policy(
        self, values: Floats, sweep: Sweep, tolerance: float
    ) -> tuple[Floats, Sweep]:
        """Return the worst-case value of the sweep's policy, and the sweep with its worst case.

        To fix the adversary together with the controller would be cheaper, but can cycle.
        """
        last_residual = math.inf
        for _ in range(_MOST_ADVERSARY_ITERATIONS):
            values = self._transitions.evaluate_chain(values, sweep, tolerance)
            if self._operators.grid.problem.is_nominal:
                return values, sweep
            sweep = self._operators.keep_controls(values, sweep, Effort(_STEP_SHARE * tolerance))
            residual = largest_change(sweep.values, values)
            if residual <= tolerance:
                break
            if self._may_stall and residual >= last_residual:
                break
            last_residual = residual
        return sweep.values, sweep


def make_scheme(operators: Operators, options: Options) -> ValueIteration:
    """Return the scheme that the options name."""
    if options.method == "policy_iteration":
        return PolicyIteration(operators)
    if options.method == "modified_policy_iteration":
        return ModifiedPolicyIteration(operators, options.sweeps)
    return ValueIteration(operators)


def value_scale(values: Floats) -> float:
    """Return the spread of the finite values, or their size if they are equal up to rounding."""
    width, size = spread(values), largest(values)
    return width if width > _EQUAL_VALUES * size else size


def largest_change(new: Floats, old: Floats) -> float:
    """Return the largest change among the values that are finite in both."""
    finite = np.isfinite(new) & np.isfinite(old)
    return float(np.abs(new[finite] - old[finite]).max(initial=0))


def _orders(sweeps: int | Iterable[int]) -> Iterator[int]:
    """Yield how often to apply each policy's operator. A finite sequence repeats its last entry."""
    entries = sweeps if isinstance(sweeps, Iterable) else [sweeps]
    order = 1
    for entry in entries:
        order = positive_integer(entry, "each entry of sweeps")
        yield order
    yield from itertools.repeat(order)
