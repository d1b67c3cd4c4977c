"""A linear-quadratic problem as a function of the penalty.

Let V_m be the value when the adversary pays the price m for transport. It falls as m grows. It is
finite only above the critical penalty, which bisection finds.

A ball gives the adversary the budget radius**2 in each stage. By weak duality, with the discount
a, every admissible m bounds the ball's worst-case cost from the state x by

    V_m(x) + m * radius**2 * (1 + a + a**2 + ...),

with one term for each stage. The bound is convex in m, so a scalar search finds the tightest.

Source of the penalty problem: Yang, "Wasserstein distributionally robust stochastic control: a
data-driven approach", 2021.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import scipy

from wdrc_dsl.arrays import Floats, largest
from wdrc_dsl.routes.riccati.balance import Units
from wdrc_dsl.routes.riccati.game import Game, Inadmissible, Saddle, Unbounded, under_policy
from wdrc_dsl.routes.riccati.stationary import StationaryGame
from wdrc_dsl.routes.riccati.structure import LinearQuadratic

#: The critical penalty is found to within this share of itself.
_CRITICAL_TOLERANCE = 1e-7
#: The search for a bracket around the critical penalty moves by this factor.
_BRACKET_FACTOR = 8
#: A critical penalty below this multiple of the typical one counts as zero.
_NEGLIGIBLE_PENALTY = 1e-13
#: A critical penalty above this multiple of the typical one counts as infinite.
_INFINITE_PENALTY = 1e40
#: A ball's penalty exceeds the critical one by a relative amount whose logarithm is in this range.
_LOG_EXCESS_RANGE = (-14, 36)
#: That logarithm is found to within this.
_LOG_EXCESS_TOLERANCE = 1e-7
#: That search keeps this share of the constant costs. They do not move the best penalty, and
#: their rounding error would hide it. What is kept still shows the size of the other errors.
_SEARCHED_CONSTANT = 1e-6


class PenalisedProblem:
    """A problem that can be solved at any penalty, with the searches over penalties.

    It works in balanced units. What its public methods take and return is in the user's.
    """

    def __init__(self, form: LinearQuadratic) -> None:
        self._form = form
        self._units = units = Units.balancing(form)
        _, _, w = form.stages[0].blocks
        noise = form.problem.noise
        samples = (noise.samples - form.centre[w.start :]) / units.w
        mean = noise.weights @ samples
        covariance = (samples - mean).T * noise.weights @ (samples - mean)
        metric = form.metric * np.outer(units.w, units.w) / units.cost
        self._game = Game(form.problem.discount, np.inf, metric, mean, covariance)

        balanced = {stage: units.balanced_stage(stage) for stage in form.distinct_stages}
        self._stages = self._open_loop_stages = [balanced[stage] for stage in form.stages]
        self._gains: list[Floats] | None = None
        if form.gains is not None:
            self._gains = [units.balanced_gain(gain) for gain in form.gains]
            self._stages = list(map(under_policy, self._stages, self._gains))
        self._terminal: Floats | None = None
        self._stationary: StationaryGame | None = None
        if form.terminal is None:
            self._stationary = StationaryGame(self._stages[0], self._game)
        else:
            self._terminal = units.balanced_value(form.terminal)

    def solve(self, penalty: float) -> tuple[Saddle, ...]:
        """Return each stage's saddle point. For a ball, the values include the budget's term."""
        saddles = self._balanced_saddles(penalty)
        if self._gains is not None:
            game = replace(self._game, penalty=penalty)
            saddles = self._with_controls(game, saddles, self._gains)
        return tuple(map(self._units.original_saddle, saddles))

    def residual(self, penalty: float, saddle: Saddle) -> float:
        """Return the stationary Riccati equation's residual at a solution."""
        game, value = replace(self._game, penalty=penalty), self._units.balanced_value(saddle.value)
        change = game.bellman_operator(self._stages[0], value).value - value
        # The constant may hold a ball's budget, so it is left out.
        return largest(self._units.original_value(change)[:-1])

    def critical_penalty(self) -> float:
        """Return the largest penalty that bisection finds inadmissible."""
        if not self._form.problem.w:
            return 0.0
        typical = self._typical_penalty()
        low = high = typical
        while self._is_admissible(low):
            low, high = low / _BRACKET_FACTOR, low
            if low < _NEGLIGIBLE_PENALTY * typical:
                return 0.0
        while not self._is_admissible(high):
            low, high = high, high * _BRACKET_FACTOR
            if high > _INFINITE_PENALTY * typical:
                return np.inf
        while high > low * (1 + _CRITICAL_TOLERANCE):
            middle = (low * high) ** 0.5
            if self._is_admissible(middle):
                high = middle
            else:
                low = middle
        return float(low)

    def tightest_penalty(self, state: Floats) -> float:
        """Return the penalty that minimises a ball's bound at a state."""
        x, _, _ = self._form.stages[0].blocks
        searched = PenalisedProblem(_with_small_constants(self._form))
        deviation = state - self._form.centre[x]
        if self._stationary is not None and self._game.discount == 1:
            deviation = np.zeros_like(deviation)  # Only the constant, which is the average, counts.
        return searched._search(deviation)

    def _search(self, deviation: Floats) -> float:
        """Return the penalty of the least bound at a state that is measured from the centre."""
        critical = self.critical_penalty()
        if critical == np.inf:
            raise Inadmissible
        unit = critical or self._typical_penalty()
        point = np.append(deviation / self._units.x, 1)

        def penalty(log_excess: float) -> float:
            return float(critical + unit * np.exp(log_excess))

        def bound(log_excess: float) -> float:
            try:
                return point @ self._balanced_saddles(penalty(log_excess))[0].value @ point
            except (Inadmissible, Unbounded):
                return np.inf

        with np.errstate(invalid="ignore"):
            found = scipy.optimize.minimize_scalar(
                bound,
                bounds=_LOG_EXCESS_RANGE,
                method="bounded",
                options={"xatol": _LOG_EXCESS_TOLERANCE},
            )
        return penalty(found.x)

    def _balanced_saddles(self, penalty: float) -> list[Saddle]:
        """Return each stage's saddle point in balanced units, without a fixed policy's gain."""
        game = replace(self._game, penalty=penalty)
        budget_term = 0.0
        if penalty < np.inf:
            budget_term = self._form.problem.noise.budget_value(penalty) / self._units.cost
        if self._stationary is None:
            return self._backward_induction(game, budget_term)
        saddle = self._stationary.solve(penalty)
        saddle.value[-1, -1] += game.for_ever(budget_term)
        return [saddle]

    def _backward_induction(self, game: Game, budget_term: float) -> list[Saddle]:
        """Return the saddle points of a finite horizon, in the order of time."""
        cost_to_go = self._terminal
        assert cost_to_go is not None
        saddles = []
        for stage in reversed(self._stages):
            saddle = game.bellman_operator(stage, cost_to_go)
            saddle.value[-1, -1] += budget_term
            saddles.append(saddle)
            cost_to_go = saddle.value
        saddles.reverse()
        return saddles

    def _with_controls(
        self, game: Game, saddles: list[Saddle], gains: list[Floats]
    ) -> list[Saddle]:
        """Put a fixed policy's gains back into the saddle points of its closed loop.

        The adversary's response is found again on the full stage, so that it covers any control.
        """
        costs_to_go = [saddle.value for saddle in saddles[1:]]
        if self._terminal is None:
            costs_to_go.append(saddles[0].value)
        else:
            costs_to_go.append(self._terminal)
        restored = []
        for index, stage in enumerate(self._open_loop_stages):
            _, response = game.worst_case(stage, costs_to_go[index])
            restored.append(Saddle(saddles[index].value, gains[index], response))
        return restored

    def _typical_penalty(self) -> float:
        """Return the penalty at which transport costs about as much as the quadratic terms."""
        costs = [stage.cost for stage in self._stages]
        if self._terminal is not None:
            costs.append(self._terminal)
        curvature = max(largest(cost[:-1, :-1]) for cost in costs)
        return (curvature or 1.0) / (largest(self._game.metric) or 1.0)

    def _is_admissible(self, penalty: float) -> bool:
        """Return whether the penalty keeps the adversary from making the cost infinite."""
        try:
            if self._stationary is None:
                self._balanced_saddles(penalty)
            else:
                self._stationary.root(penalty)
        except Inadmissible:
            return False
        except Unbounded:
            pass  # The controller causes this, and a stronger adversary may even prevent it.
        return True


def _with_small_constants(form: LinearQuadratic) -> LinearQuadratic:
    """Return the problem with only the share `_SEARCHED_CONSTANT` of its constant costs."""

    def shrunk(cost: Floats) -> Floats:
        cost = cost.copy()
        cost[-1, -1] *= _SEARCHED_CONSTANT
        return cost

    stages = {stage: replace(stage, cost=shrunk(stage.cost)) for stage in form.distinct_stages}
    terminal = None if form.terminal is None else shrunk(form.terminal)
    return replace(form, stages=tuple(stages[stage] for stage in form.stages), terminal=terminal)
