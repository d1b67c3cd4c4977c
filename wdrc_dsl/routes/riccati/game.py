"""One stage of the linear-quadratic game, in closed form.

The adversary moves sample i by d_i and pays ``penalty * d_i @ metric @ d_i``. The loss is
quadratic, so the mean of the moves answers the state and the control, while their spread answers
the samples' spread and adds only a constant. Drift, sample mean and linear costs all live in the
last row and column of each matrix, so nothing inverts ``I - A``.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from wdrc_dsl.arrays import Floats, largest
from wdrc_dsl.routes.riccati.structure import StageMatrices

_MARGIN = 1e-10
_ROUNDING = 1e-13


class Inadmissible(Exception):
    """The penalty is too small: the adversary can make the cost infinite."""


class Unbounded(Exception):
    """The cost falls without limit; along `direction` of the controls, if that is known."""

    def __init__(self, direction: Floats | None = None) -> None:
        super().__init__(direction)
        self.direction = direction


class Saddle(NamedTuple):
    """A stage's cost to go and control on ``(x, 1)``, and the adversary's reply.

    Sample ``s`` moves by ``reply @ (x, u, s, 1)``.
    """

    value: Floats
    gain: Floats
    reply: Floats


@dataclass(frozen=True, eq=False)
class Game:
    """What all stages share. An infinite `penalty` means no adversary."""

    discount: float
    penalty: float
    metric: Floats
    mean: Floats
    covariance: Floats

    def respond(self, stage: StageMatrices, future: Floats) -> tuple[Floats, Floats]:
        """Return a sample's loss on ``(x, u, s, 1)`` after its best move, and that reply."""
        w = stage.blocks[2]
        following = np.vstack([stage.dynamics, np.eye(len(stage.cost))[-1]])
        loss = stage.cost + self.discount * following.T @ future @ following
        if self.penalty == np.inf:
            return loss, np.zeros_like(loss[w])
        # The reply exists only if the adversary's problem is strictly concave.
        curvature = self.penalty * self.metric - loss[w, w]
        if np.linalg.eigvalsh(curvature - _MARGIN * self.penalty * self.metric)[0] <= 0:
            raise Inadmissible
        reply = np.linalg.solve(curvature, loss[w])
        return loss + loss[:, w] @ reply, reply

    def step(self, stage: StageMatrices, future: Floats) -> Saddle:
        """Apply the Bellman operator to the cost to go ``(x, 1) @ future @ (x, 1)``."""
        x, u, w = stage.blocks
        loss, reply = self.respond(stage, future)
        # Average over the samples, which puts their mean in the place of w.
        average = np.delete(np.eye(len(loss)), w, axis=1)
        average[w, -1] = self.mean
        expected = average.T @ loss @ average
        expected[-1, -1] += (loss[w, w] * self.covariance).sum()
        # In units of the terms that were summed, rounding error is easy to tell from substance.
        moves = abs(np.vstack([stage.dynamics, np.eye(len(loss))[-1]]) @ average)
        terms = np.delete(abs(np.diag(stage.cost)), w) + (abs(future) @ moves * moves).sum(axis=0)
        units = np.sqrt(np.maximum(terms * (self.discount > 0), abs(np.diag(expected))))
        # A control without any quadratic term has no rounding to excuse a slope, however small.
        sloped = (abs(expected[u]) > _ROUNDING * largest(expected)).any(axis=1)
        if (linear := sloped & (units[u] == 0)).any():
            raise Unbounded(linear.astype(float))
        units[units == 0] = np.sqrt(largest(expected)) or 1
        scaled, kept = expected / np.outer(units, units), np.r_[x, -1]
        gain = _minimiser(scaled[u, u], scaled[u][:, kept])
        value = scaled[np.ix_(kept, kept)] + scaled[kept][:, u] @ gain
        value = _denoised(value, _ROUNDING * (1 + largest(gain) ** 2 / 30))
        value, gain = (
            value * np.outer(units[kept], units[kept]),
            gain * units[kept] / units[u, None],
        )
        return Saddle(value, gain, reply)


def closed_loop(stage: StageMatrices, saddle: Saddle, adversary: bool) -> Floats:
    """Return the matrix that takes the mean state to the next one."""
    x, u, w = stage.blocks
    feedback = saddle.gain[:, :-1]
    loop = stage.dynamics[:, x] + stage.dynamics[:, u] @ feedback
    shift = saddle.reply[:, x] + saddle.reply[:, u] @ feedback
    return loop + stage.dynamics[:, w] @ shift if adversary else loop


def spectral_radius(matrix: Floats) -> float:
    """Return the largest modulus of an eigenvalue."""
    return float(abs(np.linalg.eigvals(matrix)).max(initial=0))


def _minimiser(curvature: Floats, slopes: Floats) -> Floats:
    """Return the gain that minimises over the controls; the smallest, where they are redundant."""
    values, vectors = np.linalg.eigh(curvature)
    along, flat = vectors.T @ slopes, abs(values) <= _ROUNDING
    falling = np.where(flat, (abs(along) > 10 * _ROUNDING**0.5).any(axis=1), values < 0)
    if falling.any():
        raise Unbounded(vectors[:, falling.argmax()])
    return -(vectors[:, ~flat] / values[~flat]) @ along[~flat]


def _denoised(value: Floats, noise: float) -> Floats:
    """Remove what is left of a cost that cancels, which an unstable mode would blow up."""
    value = (value + value.T) / 2
    sizes, vectors = np.linalg.eigh(value[:-1, :-1])
    real = abs(sizes) > noise
    if not real.all():
        slopes = value[-1, :-1] @ vectors
        quadratic = vectors * (sizes * real) @ vectors.T
        value[:-1, :-1] = (quadratic + quadratic.T) / 2
        value[-1, :-1] = value[:-1, -1] = vectors @ (slopes * (real | (abs(slopes) > 1e3 * noise)))
    return value
