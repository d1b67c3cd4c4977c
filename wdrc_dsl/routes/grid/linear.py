"""Solve the linear system that gives the value of a Markov chain.

With the discounted transition matrix M and the right-hand side b, the system is

    (I - M) x = b.

A small banded system is factored. Any other is first tried with BiCGSTAB, the stabilised
biconjugate gradient method, which needs only products with M. Each of its steps moves x twice.
With A = I - M, the residual r, the direction p and a fixed shadow residual q, they are

    alpha = q.r / q.Ap,        s = r - alpha Ap,        x += alpha p,
    omega = As.s / As.As,      r = s - omega As,        x += omega s.

The next direction is r + beta (p - omega Ap), where beta is alpha / omega times the ratio of the
new q.r to the old.

Source: van der Vorst, "Bi-CGSTAB: a fast and smoothly converging variant of Bi-CG for the solution
of nonsymmetric linear systems", 1992.
"""

from __future__ import annotations

import math

import numpy as np
import scipy

from wdrc_dsl.arrays import Floats

#: A banded system up to this size is factored at once.
_LARGEST_DIRECT = 1200
#: Where BiCGSTAB fails, a system up to this size is factored instead.
_LARGEST_FACTORED = 100_000
_MOST_STEPS = 500
#: BiCGSTAB is never asked for a residual below this share of the right-hand side.
_SMALLEST_RESIDUAL = 1e-11


def solve_discounted(
    matrix: scipy.sparse.csr_array, b: Floats, tolerance: float, banded: bool
) -> Floats:
    """Return x to within a residual of `tolerance`.

    If no method succeeds, return `b`, which amounts to a step of value iteration.
    """
    scale = np.abs(b).max()
    if scale == 0:
        return b
    # The chain of a single state is banded, so it fills in little when factored in its own order.
    if banded and len(b) <= _LARGEST_DIRECT:
        return _solve_by_factoring(matrix, b, ordering="NATURAL")
    x = _bicgstab(matrix, b / scale, max(tolerance / scale, _SMALLEST_RESIDUAL))
    if x is not None:
        return x * scale
    if len(b) <= _LARGEST_FACTORED:
        return _solve_by_factoring(matrix, b, ordering="COLAMD")
    return b


class ChainSystem:
    """A system that may be close to singular, and may be solved for several right-hand sides."""

    def __init__(self, matrix: scipy.sparse.csr_array, banded: bool) -> None:
        self._matrix, self._factors = matrix, None
        size = matrix.shape[0]
        if banded and size <= _LARGEST_DIRECT:
            self._factors = _factor(matrix, ordering="NATURAL")
        elif size <= _LARGEST_DIRECT:
            self._factors = _factor(matrix, ordering="COLAMD")

    def solve(self, b: Floats, tolerance: float = 0.0) -> Floats:
        """Return x to within a residual of `tolerance`, or `b` if the system is singular."""
        scale = np.abs(b).max()
        if scale == 0:
            return b
        if self._factors is None:
            x = _bicgstab(self._matrix, b / scale, max(tolerance / scale, _SMALLEST_RESIDUAL))
            if x is not None:
                return x * scale
            self._factors = _factor(self._matrix, ordering="COLAMD")
        return b if self._factors is None else self._factors.solve(b, trans="T")


def _solve_by_factoring(matrix: scipy.sparse.csr_array, b: Floats, ordering: str) -> Floats:
    """Return x from a sparse LU factorisation, or `b` if the system is singular."""
    factors = _factor(matrix, ordering)
    return b if factors is None else factors.solve(b, trans="T")


def _factor(matrix: scipy.sparse.csr_array, ordering: str) -> scipy.sparse.linalg.SuperLU | None:
    """Return the LU factors of the transpose of I - M, or None if it is singular."""
    # SuperLU takes a matrix by columns, which the transpose is without a copy.
    transpose = (scipy.sparse.eye_array(matrix.shape[0], format="csr") - matrix).T
    try:
        return scipy.sparse.linalg.splu(transpose, ordering, relax=1, panel_size=1)
    except RuntimeError:  # Extrapolation can make the system singular.
        return None


def _bicgstab(matrix: scipy.sparse.csr_array, b: Floats, tolerance: float) -> Floats | None:
    """Return x by BiCGSTAB, or None if the method breaks down or runs out of steps.

    SciPy's version takes inner products from BLAS, whose rounding varies with the number of
    threads. This one gives the same digits with any number.
    """
    # With `b` itself as the shadow residual, a sparse one can break the method down at once.
    shadow = b + 1e-2 * np.cos(np.arange(len(b)))
    x: Floats = np.zeros(len(b))
    residual = direction = b
    rho = _dot(shadow, residual)
    with np.errstate(all="ignore"):
        for _ in range(_MOST_STEPS):
            direction_image = direction - matrix @ direction  # Ap
            alpha = rho / _dot(shadow, direction_image)
            x = x + alpha * direction
            half_residual = residual - alpha * direction_image  # s
            error = np.abs(half_residual).max()
            if error <= tolerance:
                return x
            if math.isnan(error):
                return None
            half_image = half_residual - matrix @ half_residual  # As
            omega = _dot(half_image, half_residual) / _dot(half_image, half_image)
            x = x + omega * half_residual
            residual = half_residual - omega * half_image
            last_rho, rho = rho, _dot(shadow, residual)
            beta = rho / last_rho * alpha / omega
            direction = residual + beta * (direction - omega * direction_image)
    return None


def _dot(first: Floats, second: Floats) -> float:
    """Return an inner product without BLAS."""
    return np.einsum("i,i", first, second)
