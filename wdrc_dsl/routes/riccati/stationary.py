"""The infinite-horizon game.

Control and disturbance are stacked into one input of a Riccati equation. A root is accepted only
if its residual is small, it is the stabilising one, the adversary's problem is concave, and it is
no lower than the cost without an adversary can be. Below the critical penalty other roots exist.
"""

from __future__ import annotations

import warnings
from dataclasses import replace
from functools import cached_property

import numpy as np
import scipy

from wdrc_dsl.arrays import Floats, largest
from wdrc_dsl.routes.riccati.game import (
    Game,
    Inadmissible,
    Saddle,
    Unbounded,
    closed_loop,
    spectral_radius,
)
from wdrc_dsl.routes.riccati.reduction import visible_part
from wdrc_dsl.routes.riccati.structure import StageMatrices

_RESIDUAL = 1e-9
_LONGEST_RECURSION = 20_000


class Unstabilisable(Exception):
    """The cost is infinite even without an adversary; `mode` weighs the states that grow."""

    def __init__(self, mode: Floats, growth: float) -> None:
        super().__init__(mode, growth)
        self.mode, self.growth = mode, growth


class Stationary:
    """Solves one stage, repeated for ever, at any penalty."""

    def __init__(self, stage: StageMatrices, game: Game) -> None:
        self._stage = stage
        self._reduced, self._visible = visible_part(stage)
        self._nominal = replace(game, penalty=np.inf)

    def solve(self, penalty: float) -> Saddle:
        """Return the saddle point, with its linear and constant parts."""
        game, n = replace(self._nominal, penalty=penalty), len(self._stage.dynamics)
        value = np.zeros((n + 1, n + 1))
        value[:n, :n] = self._visible.T @ self.root(penalty) @ self._visible
        saddle = game.step(self._stage, value)
        loop = game.discount * closed_loop(self._stage, saddle, adversary=True)
        hidden = len(self._visible) < n
        slope, cost = saddle.value[n, :n], self._stage.cost
        noise = 1e-8 * max(
            largest(slope), 1e-3 * (largest(cost[:-1, :-1]) * abs(cost[-1, -1])) ** 0.5
        )
        value[n, :n] = value[:n, n] = _geometric_sum(loop, slope, hidden, noise)
        saddle = game.step(self._stage, value)
        value[n, n] = saddle.value[n, n] / (1 - game.discount)
        return saddle._replace(value=value)

    def root(self, penalty: float) -> Floats:
        """Return the quadratic part on the visible states, or raise why there is none."""
        if penalty == np.inf:
            return self._nominal_root
        root = self._algebraic(replace(self._nominal, penalty=penalty))
        if root is not None and _semidefinite(
            root - (0 if self._convex else self._nominal_root), root
        ):
            return root
        _ = self._nominal_root  # raises if the penalty is not the cause
        if self._regular:
            raise Inadmissible
        root = self._recursion(replace(self._nominal, penalty=penalty))
        if root is None:
            raise Inadmissible
        return root

    @cached_property
    def _convex(self) -> bool:
        cost = self._reduced.cost[: self._reduced.blocks[1].stop, : self._reduced.blocks[1].stop]
        return _semidefinite(cost, cost)

    @cached_property
    def _regular(self) -> bool:
        """Whether the Riccati solver can be trusted to find a root that exists."""
        _, u, _ = self._reduced.blocks
        effect = self._reduced.dynamics[:, u]
        curvature = self._reduced.cost[u, u] + effect.T @ self._nominal_root @ effect
        independent = not len(curvature) or np.linalg.cond(curvature) < 1e12
        return independent and self._nominal_algebraic is not None

    @cached_property
    def _nominal_algebraic(self) -> Floats | None:
        return self._algebraic(self._nominal)

    @cached_property
    def _nominal_root(self) -> Floats:
        root = self._nominal_algebraic
        if root is not None and (self._convex or _semidefinite(-root, root)):
            return root
        if root is None:
            self._require_stabilisable()
        # With an indefinite cost, an unstable policy may beat the stabilising root.
        try:
            root = self._recursion(self._nominal)
        except Unbounded as error:
            if self._reduced.controls == self._stage.controls:
                raise
            raise Unbounded from error  # its direction is not in the user's controls
        if root is None:
            raise Unbounded
        return root

    def _step(self, game: Game, root: Floats) -> Saddle:
        centred = replace(game, mean=0 * game.mean)
        return centred.step(self._reduced, np.pad(root, (0, 1)))

    def _algebraic(self, game: Game) -> Floats | None:
        """Return the stabilising root, if there is one and the adversary is concave there."""
        try:
            with warnings.catch_warnings(), np.errstate(all="ignore"):
                warnings.simplefilter("ignore")
                root = _riccati(self._reduced, game)
                for _ in range(4):
                    saddle = self._step(game, root)
                    loop = game.discount**0.5 * closed_loop(self._reduced, saddle, adversary=True)
                    residual = saddle.value[:-1, :-1] - root
                    if spectral_radius(loop) >= 1 - 1e-9:
                        return None
                    if largest(residual) <= 1e-3 * _RESIDUAL * largest(root):
                        return root
                    last = root
                    root = root + scipy.linalg.solve_discrete_lyapunov(loop.T, residual)  # Newton
                    root = (root + root.T) / 2
        except (np.linalg.LinAlgError, ValueError, Inadmissible, Unbounded):
            return None
        return last if largest(residual) <= _RESIDUAL * largest(last) else None

    def _recursion(self, game: Game) -> Floats | None:
        """Return the limit of ever longer horizons, which is the value by definition."""
        root: Floats = np.zeros((len(self._visible),) * 2)
        for _ in range(_LONGEST_RECURSION):
            last, root = root, self._step(game, root).value[:-1, :-1]
            if largest(root) > 1e100:
                break
            if largest(root - last) <= 1e-14 * largest(root):
                return root
        return None

    def _require_stabilisable(self) -> None:
        x, u, _ = self._reduced.blocks
        own, effect = self._reduced.dynamics[:, x], self._reduced.dynamics[:, u]
        effect = effect / np.maximum(np.linalg.norm(effect, axis=0), 1e-300)
        for growth in sorted(np.linalg.eigvals(own), key=abs, reverse=True):
            if abs(growth) ** 2 * self._nominal.discount < 1 - 1e-8:
                return
            left, sizes, _ = np.linalg.svd(np.hstack([own - growth * np.eye(len(own)), effect]))
            if sizes[-1] <= 1e-7 * abs(growth):
                raise Unstabilisable(abs(left[:, -1] @ self._visible), abs(growth))


def _riccati(stage: StageMatrices, game: Game) -> Floats:
    x, u, w = stage.blocks
    if not (x.stop and game.discount):
        return game.step(stage, np.zeros((x.stop + 1,) * 2)).value[:-1, :-1]
    inputs = slice(u.start, -1 if game.penalty < np.inf else u.stop)
    size = largest(stage.cost) or 1.0
    cost, dynamics = stage.cost / size, game.discount**0.5 * stage.dynamics
    if game.penalty < np.inf:
        # Measured in these units, a huge penalty does not swamp the controls' weights.
        cost[w, w] -= game.penalty / size * game.metric
        units = np.ones(len(cost))
        units[w] = 1 / np.sqrt(np.maximum(abs(np.diag(cost[w, w])), 1))
        cost, dynamics = cost * np.outer(units, units), dynamics * units
    cost = (cost + cost.T) / 2
    if not dynamics[:, inputs].size:
        root = scipy.linalg.solve_discrete_lyapunov(dynamics[:, x].T, cost[x, x])
    else:
        parts = dynamics[:, x], dynamics[:, inputs], cost[x, x], cost[inputs, inputs]
        root = scipy.linalg.solve_discrete_are(*parts, s=cost[x, inputs])
    return size * (root + root.T) / 2


def _semidefinite(matrix: Floats, scale: Floats) -> bool:
    return bool(np.linalg.eigvalsh(matrix).min(initial=0) >= -1e-10 * largest(scale))


def _geometric_sum(loop: Floats, slope: Floats, may_grow: bool, noise: float) -> Floats:
    """Return the sum of ``slope @ loop**t``. Modes that grow must not show in `slope`."""
    if not may_grow:
        return np.linalg.solve(np.eye(len(loop)) - loop.T, slope)
    form, basis, growing = scipy.linalg.schur(loop, sort=lambda a, b: np.hypot(a, b) >= 1 - 1e-9)
    if largest(slope @ basis[:, :growing]) > noise:
        raise Unbounded
    rest = basis[:, growing:]
    return rest @ np.linalg.solve(np.eye(rest.shape[1]) - form[growing:, growing:].T, slope @ rest)
