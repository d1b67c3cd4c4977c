"""The Gaussian quadrature rule of a continuous distribution.

The polynomials p_k that are orthonormal under the distribution satisfy

    b_{k+1} p_{k+1}(x) = (x - a_k) p_k(x) - b_k p_{k-1}(x),    p_0 = 1.

The rule's n nodes are the eigenvalues of the tridiagonal matrix with a on its diagonal and b beside
it (Golub and Welsch, "Calculation of Gauss quadrature rules", 1969). A node x has the weight
1 / sum_{k < n} p_k(x)**2. The rule is exact for polynomials up to degree 2 n - 1.

Moments determine a and b, but very unstably. So they come from the Lanczos process on a fine
discrete copy of the distribution (Gautschi, "Orthogonal Polynomials: Computation and
Approximation", 2004).

Without the moments up to degree 2 n - 1 there is no such rule. The distribution is then cut into n
slices, whose probabilities are the Gauss-Legendre weights and so are smallest in the tails. Each
slice is replaced by its mean, or by a quantile within it if the distribution has no mean.
"""

from __future__ import annotations

import numpy as np
import scipy
from numpy.polynomial.legendre import leggauss

from wdrc_dsl.arrays import Floats
from wdrc_dsl.distributions.density import tail_index, weighted_points
from wdrc_dsl.distributions.law import Law
from wdrc_dsl.errors import warn

#: A moment can be computed if its degree is this far below the first that is infinite.
_DEGREE_MARGIN = 0.25
#: The integral of the density, and the sum of a rule's weights, may miss 1 by this much.
_MASS_TOLERANCE = 1e-6
#: A node this near the centre, as a share of the least distance between nodes, is put on it.
_ROUNDING = 1e-13


def continuous_rule(law: Law, nodes: int) -> tuple[Floats, Floats]:
    """Return increasing nodes and their weights, with a warning if the rule is not Gaussian."""
    points, masses = weighted_points(law, nodes)
    if not abs(masses.sum() - 1) <= _MASS_TOLERANCE:
        warn(
            f"The density of {law.label} integrates to {masses.sum():.7g}, not 1, so it has no "
            "Gaussian rule. Its nodes are quantiles, which only approximate its moments."
        )
        return _quantile_rule(law, nodes)
    masses = masses / masses.sum()
    index = tail_index(law)
    highest_degree = index - _DEGREE_MARGIN
    if highest_degree < 1:
        warn(
            f"The tails of {law.label} are too heavy for a mean. Its nodes are quantiles, which "
            "suit only bounded costs. Consider truncating it."
        )
        return _quantile_rule(law, nodes)
    if highest_degree < 2 * nodes - 1:
        reason = f"its moments are infinite from degree {index:.3g}"
        remedy = f"Use nodes={int((highest_degree + 1) / 2)} for a Gaussian rule, or truncate it."
    else:
        values, weights = _gaussian_rule(points, masses, nodes, law.median)
        is_inside = law.low <= values[0] and values[-1] <= law.high
        if is_inside and abs(weights.sum() - 1) <= _MASS_TOLERANCE:
            return values, weights
        reason = "its high moments are beyond floating point"
        remedy = "Use fewer nodes, or truncate it."
    warn(
        f"There is no Gaussian rule of {nodes} nodes for {law.label}: {reason}. Its nodes are the "
        f"means of slices, which keep its mean but understate its spread. {remedy}"
    )
    return _slice_means(points, masses, nodes)


def _gaussian_rule(
    points: Floats, masses: Floats, nodes: int, centre: float
) -> tuple[Floats, Floats]:
    """Return the Gaussian rule of weighted points. The weights are NaN if it breaks down."""
    diagonal, beside = _recurrence(points - centre, masses, nodes)
    if not (np.isfinite(diagonal).all() and np.isfinite(beside).all()):
        return np.full(nodes, np.nan), np.full(nodes, np.nan)
    values = scipy.linalg.eigvalsh_tridiagonal(diagonal, beside[1:], lapack_driver="sterf")
    # Unlike the eigenvectors, the recurrence gives even the smallest weights to full precision.
    previous, current, squares = np.zeros(nodes), np.ones(nodes), np.ones(nodes)
    for k in range(nodes - 1):
        following = ((values - diagonal[k]) * current - beside[k] * previous) / beside[k + 1]
        previous, current = current, following
        squares += current**2
    closest = np.diff(values).min() if nodes > 1 else 0
    # The middle node of a symmetric distribution differs from the centre by rounding alone.
    values[abs(values) < _ROUNDING * closest] = 0
    return centre + values, 1 / squares


def _recurrence(points: Floats, masses: Floats, nodes: int) -> tuple[Floats, Floats]:
    """Return the coefficients a and b, with b_0 = 0, by the Lanczos process."""
    diagonal, beside = np.zeros(nodes), np.zeros(nodes)
    # Row k holds p_k at the points, times the square roots of their masses.
    basis = np.zeros((nodes, len(points)))
    basis[0] = np.sqrt(masses)
    for k in range(nodes):
        vector = points * basis[k]
        diagonal[k] = vector @ basis[k]
        if k + 1 < nodes:
            for _ in range(2):  # The second pass removes what rounding left in the first.
                vector -= (basis[: k + 1] @ vector) @ basis[: k + 1]
            beside[k + 1] = np.linalg.norm(vector)
            basis[k + 1] = vector / beside[k + 1]
    return diagonal, beside


def _slice_means(points: Floats, masses: Floats, nodes: int) -> tuple[Floats, Floats]:
    """Return the mean and the probability of each slice of increasing weighted points."""
    weights = leggauss(nodes)[1] / 2
    levels = np.concatenate([[0], masses.cumsum()])
    partial_means = np.concatenate([[0], (masses * points).cumsum()])
    inner = np.interp(weights.cumsum()[:-1], levels, partial_means)
    return np.diff(np.concatenate([[0], inner, partial_means[-1:]])) / weights, weights


def _quantile_rule(law: Law, nodes: int) -> tuple[Floats, Floats]:
    """Return the Gauss-Legendre rule for the integral over the levels of the quantiles."""
    abscissae, weights = leggauss(nodes)
    return law.quantile((1 + abscissae) / 2), weights / 2
