"""Solve ``x - matrix @ x = b`` for a discounted transition matrix."""

from __future__ import annotations

import numpy as np
import scipy

from wdrc_dsl.arrays import Floats

_LARGEST_DIRECT = 1200
_LARGEST_FACTORED = 100_000
_MOST_STEPS = 500


def solve_discounted(
    matrix: scipy.sparse.csr_array, b: Floats, tolerance: float, banded: bool
) -> Floats:
    """Return x to within a residual of `tolerance`; on failure `b`, as value iteration would."""
    size = np.abs(b).max()
    if not size:
        return b
    # The chain of a single state fills in little when factored in its own order.
    direct = banded and len(b) <= _LARGEST_DIRECT
    if not direct and (x := _bicgstab(matrix, b / size, max(tolerance / size, 1e-11))) is not None:
        return x * size
    if len(b) <= _LARGEST_FACTORED:
        system = (scipy.sparse.eye_array(len(b), format="csr") - matrix).T
        order = "NATURAL" if direct else "COLAMD"
        try:
            return scipy.sparse.linalg.splu(system, order, relax=1, panel_size=1).solve(b, "T")
        except RuntimeError:  # singular, as extrapolation can make it
            pass
    return b


def _bicgstab(matrix: scipy.sparse.csr_array, b: Floats, tolerance: float) -> Floats | None:
    """SciPy's takes inner products from BLAS, whose rounding varies with the number of threads."""

    def dot(first: Floats, second: Floats) -> float:
        return np.einsum("i,i", first, second)

    # With `b` itself as the shadow residual, a sparse one can break the method down at once.
    shadow = b + 1e-2 * np.cos(np.arange(len(b)))
    x, residual, direction, rho = np.zeros(len(b)), b, b, dot(shadow, b)
    with np.errstate(all="ignore"):
        for _ in range(_MOST_STEPS):
            pushed = direction - matrix @ direction
            alpha = rho / dot(shadow, pushed)
            x, half = x + alpha * direction, residual - alpha * pushed
            left = np.abs(half).max()
            if not left > tolerance:
                return x if left <= tolerance else None
            turned = half - matrix @ half
            omega = dot(turned, half) / dot(turned, turned)
            x, residual = x + omega * half, half - omega * turned
            last, rho = rho, dot(shadow, residual)
            direction = residual + rho / last * alpha / omega * (direction - omega * pushed)
    return None
