"""The constant of a stationary value without a discount.

The Riccati equation then fixes the value h(x) = x' P x + 2 p' x only up to a constant, and leaves a
number g that every stage adds: g + h = T h. The saddle point holds g in the place of the constant.

For an average, g is the answer, and h is shifted to be zero at its best state. A total is finite
only if g = 0. The first t stages then cost h(x_0) - E h(x_t), so the total is h less its mean in
the steady state. With the closed loop x' = L x + b + N e under the adversary, where the noise e has
the covariance S, that state has the mean (I - L)^-1 b and the covariance V = L V L' + N S N'.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy

from wdrc_dsl.arrays import Floats
from wdrc_dsl.routes.riccati.game import Saddle, closed_loop, spectral_radius, split_modes
from wdrc_dsl.routes.riccati.structure import LinearQuadratic

#: A sum below this share of its terms is zero.
_CANCELLED = 1e-11
#: Reading the stage term about a centre leaves an error of this share of its terms there.
_READING_ERROR = 1e-15


class _SteadyState(NamedTuple):
    """The `mean` of (x, u, w, 1) in the long run, and the `covariance` of x."""

    mean: Floats
    covariance: Floats


def undiscounted_value(form: LinearQuadratic, saddle: Saddle) -> Floats:
    """Return the matrix of the value, with its true constant in the place of g."""
    value = saddle.value.copy()
    quadratic, slope = value[:-1, :-1], value[-1, :-1]
    if form.problem.average:
        # Scaling keeps a state in small units from being lost in the others' rounding error.
        units = np.sqrt(abs(np.diag(quadratic)))
        units[units == 0] = 1.0
        best = np.linalg.lstsq(quadratic / np.outer(units, units), -slope / units)[0] / units
        value[-1, -1] = -(best @ quadratic @ best + 2 * slope @ best)
        return value
    steady = _steady_state(form, saddle)
    mean = steady.mean[: len(slope)]
    spread_term = (quadratic * steady.covariance).sum()
    value[-1, -1] = -(mean @ quadratic @ mean + 2 * slope @ mean + spread_term)
    return value


def has_finite_total(form: LinearQuadratic, saddle: Saddle) -> bool:
    """Return whether g is zero, up to the rounding error of the terms that it sums."""
    stage, steady = form.stages[0], _steady_state(form, saddle)
    x, _, w = stage.blocks
    noise = form.noise
    deviations = noise.samples - noise.weights @ noise.samples
    spreads = np.zeros(len(steady.mean))
    spreads[x] = np.sqrt(abs(np.diag(steady.covariance)))
    spreads[w] = np.sqrt(noise.weights @ deviations**2)
    sizes, centre = abs(steady.mean) + spreads, np.append(abs(form.centre), 0.0)
    next_sizes = abs(stage.dynamics) @ sizes
    terms = sizes @ abs(stage.cost) @ sizes + next_sizes @ abs(saddle.value[x, x]) @ next_sizes
    rounding = _CANCELLED * terms
    if spreads @ abs(stage.cost) @ spreads == 0:  # A faint noise is not to pass for this error.
        rounding += _READING_ERROR * centre @ abs(stage.cost) @ centre
    return bool(abs(saddle.value[-1, -1]) <= rounding)


def _steady_state(form: LinearQuadratic, saddle: Saddle) -> _SteadyState:
    """Return the steady state of the stable modes. The value does not depend on the others."""
    stage, noise = form.stages[0], form.noise
    x, _, w = stage.blocks
    samples = noise.samples - form.centre[w.start :]
    sample_mean = noise.weights @ samples
    deviations = samples - sample_mean

    def mean_at(state: Floats) -> Floats:
        z = np.concatenate([state, saddle.gain @ np.append(state, 1.0), sample_mean, [1.0]])
        z[w] += saddle.response @ z
        return z

    _, basis, loop = split_modes(closed_loop(stage, saddle, adversary=True))
    drift = stage.dynamics @ mean_at(np.zeros(x.stop))
    state = basis @ np.linalg.solve(np.eye(len(loop)) - loop, basis.T @ drift)
    if len(loop) == 0:
        return _SteadyState(mean_at(state), np.zeros((x.stop, x.stop)))
    moved = deviations + deviations @ saddle.response[:, w].T
    shocks = moved @ stage.dynamics[:, w].T @ basis
    covariance = scipy.linalg.solve_discrete_lyapunov(loop, shocks.T * noise.weights @ shocks)
    return _SteadyState(mean_at(state), basis @ covariance @ basis.T)


def settling_time(form: LinearQuadratic, saddle: Saddle) -> float:
    """Return about how many stages an error of the Riccati equation adds up over."""
    _, _, loop = split_modes(closed_loop(form.stages[0], saddle, adversary=True))
    return 1 / (1 - spectral_radius(loop) ** 2)
