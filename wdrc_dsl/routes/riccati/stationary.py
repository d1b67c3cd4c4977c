"""The linear-quadratic game over an infinite horizon.

The value x' P x + 2 p' x + c is a fixed point of the Bellman operator in `game`. Stack the control
and the adversary's move into one input v. With the next state A x + B v, the discount a, and the
cost x' Q x + 2 x' N v + v' R v net of the penalty, P solves the algebraic Riccati equation

    P = Q + a A' P A - (N + a A' P B) (R + a B' P B)^-1 (N + a A' P B)'.

R is indefinite, and the equation can have roots even below the critical penalty. So a root is
accepted only if its residual is small, it is the stabilising one, the adversary's problem is
concave, and it is no lower than the cost without an adversary can be. Where the equation is
singular, or the cost indefinite, P is instead the limit of ever longer horizons.

One Bellman step from P alone gives a linear term s. With the closed loop K under the adversary,
p' = s' (I - a K)^-1. One more step gives the constant of a stage, and c is that over 1 - a.
For a = 1 the constant of a stage is returned in the place of c; see `undiscounted`.

Sources: Yang, "Wasserstein distributionally robust stochastic control: a data-driven approach",
2021. Newton's method for the root is that of Hewer, "An iterative technique for the computation of
the steady state gains for the discrete optimal regulator", 1971.
"""

from __future__ import annotations

import warnings
from dataclasses import replace
from functools import cached_property

import numpy as np
import scipy

from wdrc_dsl.arrays import Floats, largest
from wdrc_dsl.routes.riccati.game import (
    STABLE_MODULUS,
    Game,
    Inadmissible,
    Saddle,
    Unbounded,
    closed_loop,
    spectral_radius,
    split_modes,
)
from wdrc_dsl.routes.riccati.reduction import observable_part
from wdrc_dsl.routes.riccati.structure import StageMatrices

#: A root is accepted with a residual of this share of its largest entry.
_ACCEPTED_RESIDUAL = 1e-9
#: Newton's method stops early at a residual of this share.
_TARGET_RESIDUAL = 1e-3 * _ACCEPTED_RESIDUAL
_NEWTON_STEPS = 4
#: The recursion has converged when a step changes P by this share of its largest entry.
_RECURSION_TOLERANCE = 1e-14
#: The recursion has diverged when an entry of P exceeds this.
_DIVERGED = 1e100
_LONGEST_RECURSION = 20_000
#: The equation counts as singular when the controls' curvature has this condition number.
_SINGULAR_CONDITION = 1e12
#: A matrix is semidefinite if no eigenvalue is negative by more than this share of its scale.
_SEMIDEFINITE_TOLERANCE = 1e-10
#: A mode needs no control if the discount times its squared modulus is below this.
_HARMLESS_GROWTH = 1 - 1e-8
#: No control reaches a mode if the rank test leaves a singular value of this share of its modulus.
_UNREACHABLE = 1e-7
#: A linear cost along a growing mode is rounding error below this share of the linear costs.
_SLOPE_TOLERANCE = 1e-8


class Unstabilisable(Exception):
    """The cost is infinite even without an adversary.

    A mode grows by the factor `growth` in each stage. `mode` holds each state's weight in it.
    """

    def __init__(self, mode: Floats, growth: float) -> None:
        super().__init__(mode, growth)
        self.mode, self.growth = mode, growth


class StationaryGame:
    """One stage that repeats for ever. It can be solved at any penalty."""

    def __init__(self, stage: StageMatrices, game: Game) -> None:
        self._stage = stage
        self._reduced, self._observable = observable_part(stage)
        self._nominal = replace(game, penalty=np.inf)

    def solve(self, penalty: float) -> Saddle:
        """Return the saddle point, by finding P, then p, and then c."""
        game = replace(self._nominal, penalty=penalty)
        n = len(self._stage.dynamics)
        value = np.zeros((n + 1, n + 1))
        value[:n, :n] = self._observable.T @ self.root(penalty) @ self._observable
        value[n, :n] = value[:n, n] = self._linear_term(game, value)
        saddle = game.bellman_operator(self._stage, value)
        value[n, n] = game.for_ever(saddle.value[n, n])
        return saddle._replace(value=value)

    def root(self, penalty: float) -> Floats:
        """Return P on the observable states, or raise the reason why there is none."""
        if penalty == np.inf:
            return self._nominal_root
        game = replace(self._nominal, penalty=penalty)
        root = self._stabilising_root(game)
        if root is not None and self._is_high_enough(root):
            return root
        if self._is_regular:
            raise Inadmissible
        root = self._recursion_limit(game)
        if root is None:
            raise Inadmissible
        return root

    def _linear_term(self, game: Game, quadratic_value: Floats) -> Floats:
        """Return p, given the value that holds P alone."""
        saddle = game.bellman_operator(self._stage, quadratic_value)
        loop = game.discount * closed_loop(self._stage, saddle, adversary=True)
        slope = saddle.value[-1, :-1]
        if len(self._observable) == len(loop):  # Every mode is observable, and therefore stable.
            return np.linalg.solve(np.eye(len(loop)) - loop.T, slope)
        # If the slope is all rounding error, its scale has to come from the rest of the cost.
        cost = self._stage.cost
        typical_slope = (largest(cost[:-1, :-1]) * abs(cost[-1, -1])) ** 0.5
        tolerance = _SLOPE_TOLERANCE * max(largest(slope), 1e-3 * typical_slope)
        return _sum_over_stable_modes(loop, slope, tolerance)

    def _is_high_enough(self, root: Floats) -> bool:
        """Return whether a root is at least as high as the cost without an adversary can be."""
        if self._is_convex:
            return _is_semidefinite(root, scale=root)
        return _is_semidefinite(root - self._nominal_root, scale=root)

    @cached_property
    def _is_convex(self) -> bool:
        """Whether the stage term is convex in the states and controls."""
        _, u, _ = self._reduced.blocks
        cost = self._reduced.cost[: u.stop, : u.stop]
        return _is_semidefinite(cost, scale=cost)

    @cached_property
    def _is_regular(self) -> bool:
        """Whether the algebraic solver can be trusted to find a root that exists.

        If there is no root even without an adversary, this raises the reason for that.
        """
        _, u, _ = self._reduced.blocks
        effect = self._reduced.dynamics[:, u]
        curvature = self._reduced.cost[u, u] + effect.T @ self._nominal_root @ effect
        if self._nominal_stabilising_root is None:
            return False
        return len(curvature) == 0 or bool(np.linalg.cond(curvature) < _SINGULAR_CONDITION)

    @cached_property
    def _nominal_stabilising_root(self) -> Floats | None:
        return self._stabilising_root(self._nominal)

    @cached_property
    def _nominal_root(self) -> Floats:
        """P without an adversary."""
        root = self._nominal_stabilising_root
        if root is None:
            self._require_stabilisable()
        elif self._is_convex or _is_semidefinite(-root, scale=root):
            return root
        # With an indefinite cost, an unstable policy may beat the stabilising root.
        try:
            root = self._recursion_limit(self._nominal)
        except Unbounded as error:
            if self._reduced.controls == self._stage.controls:
                raise
            raise Unbounded from error  # Its direction is not in the user's controls.
        if root is None:
            raise Unbounded
        return root

    def _riccati_step(self, game: Game, root: Floats) -> Saddle:
        """Apply the Bellman operator to P alone, on the observable states."""
        centred = replace(game, mean=np.zeros_like(game.mean))
        return centred.bellman_operator(self._reduced, np.pad(root, (0, 1)))

    def _stabilising_root(self, game: Game) -> Floats | None:
        """Return the stabilising root, if there is one and the adversary's problem is concave."""
        try:
            with warnings.catch_warnings(), np.errstate(all="ignore"):
                warnings.simplefilter("ignore")
                return self._refined(game, _solve_riccati_equation(self._reduced, game))
        except (np.linalg.LinAlgError, ValueError, Inadmissible, Unbounded):
            return None

    def _refined(self, game: Game, root: Floats) -> Floats | None:
        """Return a root after Newton's method, or None if it is unstable or stays inaccurate."""
        for _ in range(_NEWTON_STEPS):
            saddle = self._riccati_step(game, root)
            loop = game.discount**0.5 * closed_loop(self._reduced, saddle, adversary=True)
            if spectral_radius(loop) >= STABLE_MODULUS:
                return None
            residual = saddle.value[:-1, :-1] - root
            if largest(residual) <= _TARGET_RESIDUAL * largest(root):
                return root
            checked = root
            root = root + scipy.linalg.solve_discrete_lyapunov(loop.T, residual)
            root = (root + root.T) / 2
        if largest(residual) <= _ACCEPTED_RESIDUAL * largest(checked):
            return checked
        return None

    def _recursion_limit(self, game: Game) -> Floats | None:
        """Return the limit of P over ever longer horizons, which defines the value, if any."""
        n = len(self._observable)
        root: Floats = np.zeros((n, n))
        for _ in range(_LONGEST_RECURSION):
            previous = root
            root = self._riccati_step(game, previous).value[:-1, :-1]
            if largest(root) > _DIVERGED:
                return None
            if largest(root - previous) <= _RECURSION_TOLERANCE * largest(root):
                return root
        return None

    def _require_stabilisable(self) -> None:
        """Raise `Unstabilisable` if a mode outgrows the discount and no control reaches it.

        By the Hautus test, no control reaches the eigenvalue e if [A - e I, B] loses rank.
        """
        x, u, _ = self._reduced.blocks
        a, b = self._reduced.dynamics[:, x], self._reduced.dynamics[:, u]
        b = b / np.maximum(np.linalg.norm(b, axis=0), 1e-300)
        for eigenvalue in sorted(np.linalg.eigvals(a), key=abs, reverse=True):
            growth = abs(eigenvalue)
            if growth**2 * self._nominal.discount < _HARMLESS_GROWTH:
                return
            pencil = np.hstack([a - eigenvalue * np.eye(len(a)), b])
            modes, singular_values, _ = np.linalg.svd(pencil)
            if singular_values[-1] <= _UNREACHABLE * growth:
                raise Unstabilisable(abs(modes[:, -1] @ self._observable), growth)


def _solve_riccati_equation(stage: StageMatrices, game: Game) -> Floats:
    """Return the root that SciPy finds, without any check."""
    x, u, w = stage.blocks
    n = len(stage.dynamics)
    if n == 0 or game.discount == 0:  # The future does not matter.
        return game.bellman_operator(stage, np.zeros((n + 1, n + 1))).value[:-1, :-1]
    scale = largest(stage.cost) or 1.0
    cost = stage.cost / scale
    dynamics = game.discount**0.5 * stage.dynamics
    inputs = u
    if game.penalty < np.inf:
        inputs = slice(u.start, w.stop)
        cost[w, w] -= game.penalty / scale * game.metric
        # Measured in these units, a huge penalty does not swamp the controls' weights.
        units = np.ones(len(cost))
        units[w] = 1 / np.sqrt(np.maximum(abs(np.diag(cost[w, w])), 1))
        cost = cost * np.outer(units, units)
        dynamics = dynamics * units
    cost = (cost + cost.T) / 2
    a, b = dynamics[:, x], dynamics[:, inputs]
    if b.size == 0:
        root = scipy.linalg.solve_discrete_lyapunov(a.T, cost[x, x])
    else:
        q, r = cost[x, x], cost[inputs, inputs]
        root = scipy.linalg.solve_discrete_are(a, b, q, r, s=cost[x, inputs])
    return scale * (root + root.T) / 2


def _is_semidefinite(matrix: Floats, scale: Floats) -> bool:
    """Return whether a matrix is positive semidefinite, up to the rounding error of `scale`."""
    lowest = np.linalg.eigvalsh(matrix).min(initial=0)
    return bool(lowest >= -_SEMIDEFINITE_TOLERANCE * largest(scale))


def _sum_over_stable_modes(loop: Floats, slope: Floats, tolerance: float) -> Floats:
    """Return the sum of ``slope @ loop**t`` over all t, where some modes of `loop` may grow.

    Raise `Unbounded` if the slope along such a mode exceeds `tolerance`.
    """
    growing_basis, stable_basis, stable_loop = split_modes(loop)
    if largest(slope @ growing_basis) > tolerance:
        raise Unbounded
    system = np.eye(len(stable_loop)) - stable_loop.T
    return stable_basis @ np.linalg.solve(system, slope @ stable_basis)
