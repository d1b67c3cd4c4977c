"""One stage of the linear-quadratic game between the controller and the adversary.

Let z = (x, u, w, 1) hold the state, the control, the disturbance and a constant. The next (x, 1)
is F z, the stage term is z' C z, and the cost to go is (x, 1)' P (x, 1). With the discount a, the
loss of a stage is z' L z, where

    L = C + a F' P F.

The adversary moves each sample by some d, and pays penalty * d' M d in the metric M. Write L_w for
the rows of L that belong to w, and L_ww for its diagonal block. If H = penalty * M - L_ww is
positive definite, then the best move from z, and the loss net of its price, are

    d = H^-1 L_w z    and    z' G z,    where G = L + L_w' H^-1 L_w.

The average over the samples puts their mean in the place of w, and adds the constant
trace(G_ww S) for their covariance S. That leaves a quadratic form in (x, u, 1). Its minimum over u
is the new P, so one stage is one step of a Riccati recursion. Drift, the samples' mean and linear
costs all lie in the last row and column of each matrix.

Source: Yang, "Wasserstein distributionally robust stochastic control: a data-driven approach",
2021, here with cross terms, affine terms and a general quadratic metric.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy

from wdrc_dsl.arrays import Floats, largest
from wdrc_dsl.routes.riccati.structure import StageMatrices

#: A discounted mode is stable if its modulus is below this.
STABLE_MODULUS = 1 - 1e-9

#: H counts as positive definite only if it stays so when the penalty falls by this share.
_CONCAVITY_MARGIN = 1e-10
#: A sum below this share of its terms is rounding error.
_ROUNDING = 1e-13
#: The error of a computed gain, as a share of its largest entry.
_GAIN_ERROR = 1e-15
#: The largest slope that counts as zero along a direction without curvature. In a semidefinite
#: form, a curvature of e can come with cross terms as large as the root of e.
_FLAT_SLOPE = 10 * _ROUNDING**0.5
#: Where the value has no curvature, a slope is kept only if it is so many times the rounding error.
_SIGNIFICANT_SLOPE = 1e3
#: Only this share of a constant cost counts towards the size of the terms. The constant shows how
#: large the rounding error of the slopes can be, but it may also be an offset that means nothing.
CONSTANT_SHARE = 1e-8


class Inadmissible(Exception):
    """The penalty is too small: the adversary can make the cost infinite."""


class Unbounded(Exception):
    """The cost falls without limit. It does so along `direction` of the controls, if given."""

    def __init__(self, direction: Floats | None = None) -> None:
        super().__init__(direction)
        self.direction = direction


class Saddle(NamedTuple):
    """The saddle point of one stage.

    The cost to go is ``(x, 1) @ value @ (x, 1)``, and the control is ``gain @ (x, 1)``. The
    adversary moves the sample ``s`` by ``response @ (x, u, s, 1)``.
    """

    value: Floats
    gain: Floats
    response: Floats


@dataclass(frozen=True, eq=False)
class Game:
    """The data that all stages share. An infinite `penalty` means that there is no adversary."""

    discount: float
    penalty: float
    metric: Floats
    mean: Floats
    covariance: Floats

    def for_ever(self, constant: float) -> float:
        """Return the discounted sum of a constant, or without a discount the constant itself."""
        return constant / (1 - self.discount) if self.discount < 1 else constant

    def worst_case(self, stage: StageMatrices, cost_to_go: Floats) -> tuple[Floats, Floats]:
        """Return G, a sample's loss after the adversary's best move, and the matrix of the move."""
        _, _, w = stage.blocks
        transition = _with_constant(stage)
        loss = stage.cost + self.discount * transition.T @ cost_to_go @ transition
        if self.penalty == np.inf:
            return loss, np.zeros_like(loss[w])
        curvature = self.penalty * self.metric - loss[w, w]
        margin = _CONCAVITY_MARGIN * self.penalty * self.metric
        if np.linalg.eigvalsh(curvature - margin).min() <= 0:
            raise Inadmissible
        response = np.linalg.solve(curvature, loss[w])
        return loss + loss[:, w] @ response, response

    def bellman_operator(self, stage: StageMatrices, cost_to_go: Floats) -> Saddle:
        """Return the saddle point of a stage that is followed by the cost to go P."""
        _, _, w = stage.blocks
        loss, response = self.worst_case(stage, cost_to_go)
        # This matrix takes (x, u, 1) to (x, u, mean, 1).
        at_mean = np.delete(np.eye(len(loss)), w, axis=1)
        at_mean[w, -1] = self.mean
        expected = at_mean.T @ loss @ at_mean
        expected[-1, -1] += (loss[w, w] * self.covariance).sum()
        sizes = abs(np.diag(expected))
        sizes[-1] *= CONSTANT_SHARE
        if self.discount > 0:
            sizes = np.maximum(_summed_terms(stage, cost_to_go, at_mean), sizes)
        value, gain = _minimise(stage, expected, units=np.sqrt(sizes))
        return Saddle(value, gain, response)


def under_policy(stage: StageMatrices, gain: Floats) -> StageMatrices:
    """Return the stage without controls that results from ``u = gain @ (x, 1)``.

    A policy may cancel a cost or a motion exactly. What rounding leaves of that is removed, since
    an unstable mode would make it infinite. The stage must be in balanced units.
    """
    x, u, _ = stage.blocks
    # This matrix takes (x, w, 1) to (x, u, w, 1).
    embedding = np.delete(np.eye(len(stage.cost)), u, axis=1)
    embedding[u, x] = gain[:, :-1]
    embedding[u, -1] = gain[:, -1]
    # A computed gain has an error in proportion to its largest entry, even where it should be zero.
    sizes = abs(embedding)
    sizes[u, x] = np.maximum(sizes[u, x], _GAIN_ERROR / _ROUNDING * largest(gain[:, :-1]))
    dynamics = _snapped(stage.dynamics @ embedding, abs(stage.dynamics) @ sizes)
    terms = sizes.T @ abs(stage.cost) @ sizes
    cost = embedding.T @ stage.cost @ embedding
    units = np.sqrt(np.diag(terms))
    units[units == 0] = 1.0
    scale = np.outer(units, units)
    cost = scale * _without_rounding_error(cost / scale, _ROUNDING)
    return StageMatrices(dynamics, _snapped(cost, terms), controls=0)


def closed_loop(stage: StageMatrices, saddle: Saddle, *, adversary: bool) -> Floats:
    """Return the matrix that takes the mean state to the next one, apart from a constant."""
    x, u, w = stage.blocks
    feedback = saddle.gain[:, :-1]
    loop = stage.dynamics[:, x] + stage.dynamics[:, u] @ feedback
    if not adversary:
        return loop
    shift = saddle.response[:, x] + saddle.response[:, u] @ feedback
    return loop + stage.dynamics[:, w] @ shift


def spectral_radius(matrix: Floats) -> float:
    """Return the largest modulus of an eigenvalue."""
    return float(abs(np.linalg.eigvals(matrix)).max(initial=0))


def split_modes(loop: Floats) -> tuple[Floats, Floats, Floats]:
    """Return bases of the modes that do not decay and of their complement, and the loop on that."""

    def grows(real: float, imaginary: float) -> bool:
        return np.hypot(real, imaginary) >= STABLE_MODULUS

    if len(loop) == 0:
        return loop, loop, loop
    triangular, basis, growing = scipy.linalg.schur(loop, sort=grows)
    return basis[:, :growing], basis[:, growing:], triangular[growing:, growing:]


def _snapped(sums: Floats, terms: Floats) -> Floats:
    """Return sums with exact zeros where they are only the rounding error of their terms."""
    return np.where(abs(sums) <= _ROUNDING * terms, 0.0, sums)


def _with_constant(stage: StageMatrices) -> Floats:
    """Return F, the dynamics with a last row that carries the constant 1 forward."""
    return np.vstack([stage.dynamics, np.eye(len(stage.cost))[-1]])


def _summed_terms(stage: StageMatrices, cost_to_go: Floats, at_mean: Floats) -> Floats:
    """Return how large the diagonal of the loss in (x, u, 1) would be if nothing cancelled."""
    _, _, w = stage.blocks
    transition = abs(_with_constant(stage) @ at_mean)
    present = np.delete(abs(np.diag(stage.cost)), w)
    future = abs(cost_to_go)
    present[-1] *= CONSTANT_SHARE
    future[-1, -1] *= CONSTANT_SHARE
    return present + (future @ transition * transition).sum(axis=0)


def _minimise(stage: StageMatrices, loss: Floats, units: Floats) -> tuple[Floats, Floats]:
    """Minimise a quadratic form in (x, u, 1) over u, and return the value and the gain.

    Each variable is first divided by its entry of `units`. The terms that were summed then have
    about the size 1, so that one tolerance tells rounding error from a real cost.
    """
    x, u, _ = stage.blocks
    # A control without a quadratic term is unbounded if it has any slope, however small.
    largest_term = largest(loss[:-1])
    has_slope = (abs(loss[u]) > _ROUNDING * largest_term).any(axis=1)
    linear = has_slope & (units[u] == 0)
    if linear.any():
        raise Unbounded(linear.astype(float))
    units = np.where(units == 0, np.sqrt(largest_term) or 1, units)
    units[-1] = max(units[-1], largest(loss[-1, :-1] / units[:-1]))
    units = np.exp2(np.rint(np.log2(units)))  # Powers of two scale without rounding.
    scaled = loss / np.outer(units, units)
    kept = np.r_[x, -1]  # the places of x and of the constant
    gain = _optimal_gain(scaled[u, u], scaled[u][:, kept])
    value = scaled[np.ix_(kept, kept)] + scaled[kept][:, u] @ gain
    # The gain enters the value twice, so a large one magnifies the rounding error by its square.
    value = _without_rounding_error(value, _ROUNDING * (1 + largest(gain) ** 2 / 30))
    return value * np.outer(units[kept], units[kept]), gain * units[kept] / units[u, None]


def _optimal_gain(curvature: Floats, slopes: Floats) -> Floats:
    """Return the K for which u = K y minimises u' curvature u + 2 u' slopes y.

    Where the controls are redundant, this is the smallest such K.
    """
    eigenvalues, directions = np.linalg.eigh(curvature)
    slopes_along = directions.T @ slopes
    flat = abs(eigenvalues) <= _ROUNDING
    sloped = (abs(slopes_along) > _FLAT_SLOPE).any(axis=1)
    unbounded = np.where(flat, sloped, eigenvalues < 0)
    if unbounded.any():
        raise Unbounded(directions[:, unbounded.argmax()])
    curved = ~flat
    return -(directions[:, curved] / eigenvalues[curved]) @ slopes_along[curved]


def _without_rounding_error(value: Floats, error: float) -> Floats:
    """Return the symmetric value with exact zeros where it is below the rounding `error`.

    An unstable mode would otherwise magnify what is left of a cost that cancels.
    """
    value = (value + value.T) / 2
    eigenvalues, directions = np.linalg.eigh(value[:-1, :-1])
    curved = abs(eigenvalues) > error
    if curved.all():
        return value
    quadratic = directions * np.where(curved, eigenvalues, 0) @ directions.T
    value[:-1, :-1] = (quadratic + quadratic.T) / 2
    slopes = value[-1, :-1] @ directions
    significant = curved | (abs(slopes) > _SIGNIFICANT_SLOPE * error)
    value[-1, :-1] = value[:-1, -1] = directions @ np.where(significant, slopes, 0)
    return value
