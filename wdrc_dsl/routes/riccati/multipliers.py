"""Choose a multiplier for each stage of a finite horizon whose ambiguity set is a ball.

With the discount a, any admissible multipliers m_t bound the first state's worst-case cost by

    V(m) + sum_t a**t * m_t * radius_t**2,

where V(m) is the value when the adversary pays m_t for transport at stage t (see `penalties`). So
the search below decides how tight the bound is, and never whether it holds.

Each multiplier is written as m_t = c_t + e_t. Here c_t is the critical penalty of stage t alone,
given the later stages, so every excess e_t > 0 is admissible. By the envelope theorem the bound's
slope in m_t is a**t * (radius_t**2 - D_t), where D_t is the adversary's mean squared move. A move
is about inversely proportional to e_t. So the search multiplies e_t by sqrt(D_t) / radius_t, and
takes a shorter step in that direction whenever the bound fails to fall.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import scipy

from wdrc_dsl.arrays import Floats
from wdrc_dsl.routes.riccati.game import Game, Inadmissible, Saddle, Unbounded
from wdrc_dsl.routes.riccati.structure import StageMatrices

#: A multiplier stays this share above its stage's critical penalty, for the sake of rounding.
_SAFETY = 1e-6
#: One step changes an excess by at most this factor.
_LARGEST_FACTOR = 100.0
#: An excess stays within these multiples of the typical penalty.
_SMALLEST_EXCESS, _LARGEST_EXCESS = 1e-12, 1e16
#: The search ends when a step gains less than this share of the budgets' part of the bound.
_TOLERANCE = 1e-9
#: It also ends after so many passes over the horizon, or at so short a step.
_MOST_PASSES, _SHORTEST_STEP = 200, 1e-3


class _Pass(NamedTuple):
    """The stages at some excesses. Each direction is the move that becomes free at c_t."""

    penalties: Floats
    saddles: list[Saddle]
    directions: Floats
    bound: float


@dataclass(frozen=True, eq=False)
class MultiplierSearch:
    """A horizon in balanced units, and the first (x, 1), whose bound is to be least.

    A stage with a positive budget is a ball's. The other stages keep their game's own penalty.
    """

    stages: Sequence[StageMatrices]
    games: Sequence[Game]
    budgets: Floats
    terminal: Floats
    point: Floats

    def run(self, typical: float) -> Floats:
        """Return the penalty of every stage. The search starts from a `typical` excess."""
        smallest, largest = _SMALLEST_EXCESS * typical, _LARGEST_EXCESS * typical
        excesses, best = self._admissible_start(typical)
        factors, step = self._factors(best), 1.0
        discounts = self.games[0].discount ** np.arange(len(self.stages))
        for _ in range(_MOST_PASSES):
            proposed = np.clip(excesses * factors**step, smallest, largest)
            try:
                trial = self._backward(proposed)
            except (Inadmissible, Unbounded):
                trial = best._replace(bound=np.inf)
            gain = best.bound - trial.bound
            budget_part = (discounts * self.budgets) @ np.where(self.budgets > 0, best.penalties, 0)
            if gain > 0:
                excesses, best = proposed, trial
                factors, step = self._factors(best), min(1.5 * step, 1.0)
            else:
                step /= 2
            if abs(gain) <= _TOLERANCE * budget_part or step < _SHORTEST_STEP:
                break
        return best.penalties

    def _admissible_start(self, typical: float) -> tuple[Floats, _Pass]:
        """Return excesses so large that the fixed penalties of earlier stages are admissible."""
        excess = typical
        while True:
            excesses = np.full(len(self.stages), excess)
            try:
                return excesses, self._backward(excesses)
            except Inadmissible:
                excess *= _LARGEST_FACTOR
                if excess > _LARGEST_EXCESS * typical:
                    raise

    def _backward(self, excesses: Floats) -> _Pass:
        penalties = np.array([game.penalty for game in self.games])
        directions = np.zeros((len(self.stages), len(self.games[0].mean)))
        saddles, cost_to_go = [], self.terminal
        for time in reversed(range(len(self.stages))):
            stage, game, budget_term = self.stages[time], self.games[time], 0.0
            if self.budgets[time] > 0:
                critical, directions[time] = _critical(stage, game, cost_to_go)
                penalties[time] = (1 + _SAFETY) * critical + excesses[time]
                game = replace(game, penalty=penalties[time])
                budget_term = penalties[time] * self.budgets[time]
            saddles.append(game.bellman_operator(stage, cost_to_go))
            cost_to_go = saddles[-1].value
            cost_to_go[-1, -1] += budget_term
        bound = float(self.point @ cost_to_go @ self.point)
        return _Pass(penalties, saddles[::-1], directions, bound)

    def _factors(self, solved: _Pass) -> Floats:
        """Return sqrt(D_t) / radius_t by stage, from the discounted second moments of (x, 1)."""
        moments: Floats = np.outer(self.point, self.point)
        squares = np.ones(len(self.stages))
        for time, (stage, game) in enumerate(zip(self.stages, self.games, strict=True)):
            x, u, w = stage.blocks
            saddle, mass = solved.saddles[time], moments[-1, -1]
            # This matrix takes (x, 1) to the mean of z = (x, u, sample, 1).
            at_mean = np.zeros((len(stage.cost), len(moments)))
            at_mean[np.r_[x, -1]] = np.eye(len(moments))
            at_mean[u], at_mean[w, -1] = saddle.gain, game.mean
            before = at_mean @ moments @ at_mean.T
            before[w, w] += mass * game.covariance
            moved = np.eye(len(before))
            moved[w] += saddle.response
            after = moved @ before @ moved.T
            allowed = mass * self.budgets[time]
            if allowed > 0:
                spent = np.trace(game.metric @ saddle.response @ before @ saddle.response.T)
                squares[time] = spent / allowed
                # Later stages move c_t too, which counts like spending the rest in its direction.
                direction = solved.directions[time]
                after[w, w] += (allowed - spent) * np.outer(direction, direction)
            transition = np.vstack([stage.dynamics, np.eye(len(after))[-1]])
            moments = game.discount * transition @ after @ transition.T
        return np.sqrt(np.clip(squares, _LARGEST_FACTOR**-2, _LARGEST_FACTOR**2))


def _critical(stage: StageMatrices, game: Game, cost_to_go: Floats) -> tuple[float, Floats]:
    """Return one stage's critical penalty, and the move of unit length that then costs nothing."""
    _, _, w = stage.blocks
    effect = stage.dynamics[:, w]
    curvature = stage.cost[w, w] + game.discount * effect.T @ cost_to_go[:-1, :-1] @ effect
    eigenvalues, directions = scipy.linalg.eigh(curvature, game.metric)
    if eigenvalues[-1] <= 0:
        return 0.0, np.zeros(len(curvature))
    return float(eigenvalues[-1]), directions[:, -1]
