"""A linear-quadratic problem as a function of the penalty."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import scipy

from wdrc_dsl.arrays import Floats, largest
from wdrc_dsl.routes.riccati.game import Game, Inadmissible, Saddle, Unbounded
from wdrc_dsl.routes.riccati.stationary import Stationary
from wdrc_dsl.routes.riccati.structure import LinearQuadratic


class PenalisedProblem:
    """Solves the problem at any penalty, and searches among penalties."""

    def __init__(self, form: LinearQuadratic) -> None:
        noise = form.problem.noise
        mean = noise.weights @ noise.samples
        spread = noise.samples - mean
        covariance = spread.T * noise.weights @ spread
        self._form = form
        self._game = Game(form.problem.discount, np.inf, form.metric, mean, covariance)
        self._stages = form.stages
        if form.gains is not None:
            pairs = zip(form.stages, form.gains, strict=True)
            self._stages = tuple(stage.closed(gain) for stage, gain in pairs)
        self._stationary = Stationary(self._stages[0], self._game) if form.last is None else None

    def solve(self, penalty: float) -> tuple[Saddle, ...]:
        """Return each stage's saddle point. For a ball, values include the radius's price."""
        noise, game = self._form.problem.noise, replace(self._game, penalty=penalty)
        price = noise.budget_value(penalty) if penalty < np.inf else 0.0
        saddles: list[Saddle] = []
        if self._stationary is not None:
            saddles.append(self._stationary.solve(penalty))
            saddles[0].value[-1, -1] += price / (1 - game.discount)
        elif self._form.last is not None:
            for stage in reversed(self._stages):
                saddles.append(game.step(stage, saddles[-1].value if saddles else self._form.last))
                saddles[-1].value[-1, -1] += price
            saddles.reverse()
        if self._form.gains is None:
            return tuple(saddles)
        # The adversary of a fixed policy can also answer any other control.
        futures = [saddle.value for saddle in saddles[1:]]
        futures.append(saddles[0].value if self._form.last is None else self._form.last)
        pairs = zip(self._form.stages, futures, strict=True)
        replies = [game.respond(stage, future)[1] for stage, future in pairs]
        return tuple(map(Saddle, (s.value for s in saddles), self._form.gains, replies))

    def residual(self, penalty: float, saddle: Saddle) -> float:
        """Return the stationary Riccati equation's residual at a solution."""
        stepped = replace(self._game, penalty=penalty).step(self._stages[0], saddle.value)
        return largest((stepped.value - saddle.value)[:-1])

    def critical(self) -> float:
        """Return the largest penalty found inadmissible, by bisection to a share of 1e-7."""
        low = high = scale = self._scale()
        if not self._form.problem.w:
            return 0.0
        while self._admissible(low):
            low, high = low / 8, low
            if low < 1e-13 * scale:
                return 0.0
        while not self._admissible(high):
            low, high = high, high * 8
            if high > 1e40 * scale:
                return np.inf
        while high > low * (1 + 1e-7):
            middle = (low * high) ** 0.5
            low, high = (low, middle) if self._admissible(middle) else (middle, high)
        return float(low)

    def tightest(self, at: Floats) -> float:
        """Return the penalty that minimises a ball's bound at a state: a convex problem."""
        critical, lifted = self.critical(), np.append(at, 1)
        if critical == np.inf:
            raise Inadmissible
        unit = critical or self._scale()

        def penalty(exponent: float) -> float:
            return float(critical + unit * np.exp(exponent))

        def bound(exponent: float) -> float:
            try:
                return lifted @ self.solve(penalty(exponent))[0].value @ lifted
            except (Inadmissible, Unbounded):
                return np.inf

        with np.errstate(invalid="ignore"):
            found = scipy.optimize.minimize_scalar(
                bound, bounds=(-14, 36), method="bounded", options={"xatol": 1e-7}
            )
        return penalty(found.x)

    def _scale(self) -> float:
        costs = [stage.cost[:-1, :-1] for stage in self._stages]
        costs += [] if self._form.last is None else [self._form.last[:-1, :-1]]
        return (max(map(largest, costs)) or 1.0) / (largest(self._form.metric) or 1.0)

    def _admissible(self, penalty: float) -> bool:
        try:
            self._stationary.root(penalty) if self._stationary else self.solve(penalty)
        except Inadmissible:
            return False
        except Unbounded:
            pass  # the controller's trouble, which a stronger adversary may even cure
        return True
