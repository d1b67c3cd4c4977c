"""The box in which the disturbance lies, and the finite boxes that stand in for an open one."""

from __future__ import annotations

import numpy as np

from wdrc_dsl.arrays import Floats
from wdrc_dsl.errors import DataError, ModelError
from wdrc_dsl.language.noise import Noise
from wdrc_dsl.language.problem import Problem
from wdrc_dsl.routes.stage.requests import Requests, unbounded

#: A given grid may pass the support by this share of its width, and by rounding.
_SUPPORT_TOLERANCE = 1e-12
#: On an open side, mass moves at most so many times the size of the data. For p = 1 the worst case
#: may only be approached, ever further out. It is then missed by about the reciprocal of this.
_FARTHEST = 1e8


def effective_support(problem: Problem, noise: Noise, requests: Requests) -> Floats:
    """Return the support, with the ends of a given array on each open side."""
    support = problem.support.copy()
    for column, symbol in enumerate(problem.w):
        given = requests[symbol].ends
        if given is None:
            continue
        low, high = support[:, column]
        slack = _SUPPORT_TOLERANCE * np.ptp(given) + 4 * np.spacing(np.abs(given).max())
        if given[0] < low - slack or given[-1] > high + slack:
            raise ModelError(f"the grid of '{symbol}' goes beyond its support ({low:g}, {high:g}).")
        if np.isinf(low):
            low = given[0]
        if np.isinf(high):
            high = given[-1]
        values = noise.rows[:, column]
        beyond = (values < low) | (values > high)
        if noise.transports and beyond.any():
            row = beyond.argmax()
            raise DataError(
                f"row {row} of the samples has {symbol} = {values[row]:g}, beyond its grid "
                f"({low:g}, {high:g}). Widen the grid."
            )
        support[:, column] = low, high
    return support


def require_bounded(problem: Problem, support: Floats) -> None:
    """Raise an error for the first disturbance whose support has an open side."""
    for symbol, ends in zip(problem.w, support.T, strict=True):
        if not np.isfinite(ends).all():
            variable = next(v for v in problem.disturbances if symbol in v.symbols)
            raise unbounded(variable, "support")


def near_box(noise: Noise, support: Floats) -> Floats:
    """Return the support, closed on each open side at the data's own size from the samples."""
    return _closed(noise, support, 1.0)


def far_box(noise: Noise, support: Floats) -> Floats:
    """Return the support, closed on each open side so far out that it makes no difference."""
    return _closed(noise, support, _FARTHEST)


def _closed(noise: Noise, support: Floats, multiple: float) -> Floats:
    samples = noise.samples
    size = float(np.ptp(samples, axis=0).max(initial=0))
    if noise.spends_budget:
        size = max(size, noise.size)
    elif noise.p > 1 and noise.penalty:
        size = max(size, noise.length_unit)
    reach = multiple * (size or float(abs(samples).max(initial=0)) or 1.0)
    ends = [samples.min(axis=0) - reach, samples.max(axis=0) + reach]
    return np.where(np.isfinite(support), support, ends)
