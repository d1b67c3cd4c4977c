"""Replace a density by a few thousand weighted points that integrate polynomials like it.

The support is cut into panels: at even quantiles, at distances from the median that double, and at
distances from a finite end that halve, since the density may be infinite there. A panel is bisected
until a Gauss-Lobatto rule gives it the same mass as its halves. That rule includes the ends, so it
finds every kink and jump. Each panel then gets a Gauss-Legendre rule, with room for the polynomial.
"""

from __future__ import annotations

import functools
import math

import numpy as np
from numpy.polynomial.legendre import Legendre, leggauss

from wdrc_dsl.arrays import Floats
from wdrc_dsl.distributions.law import Law

#: The order of the rule that must resolve the density on a panel.
_ORDER = 12
#: A panel's mass may be wrong by this share of the mass of the panel that it was cut from.
_PANEL_TOLERANCE = 1e-13
#: Bisection ends at this many panels, which only a noisy or very ragged density reaches.
_MOST_PANELS = 20_000
#: A tail ends where the density, on the scale of the quartiles, falls below this.
_LEAST_DENSITY = 1e-290
#: Panels reach out to 2 to this power, in units of the distance between the quartiles.
_DOUBLINGS = 200
#: Panels approach a finite end by at most the first number of halvings, and at least the second.
_MOST_HALVINGS, _FEWEST_HALVINGS = 60, 24
#: Between those, they stop this share of the end's size short of it, where rounding takes over.
_END_GAP = 2.0**-32
#: A tail falls like a power if its exponent grows by less than this factor over its far half.
_STEADY_EXPONENT = 1.2
_QUANTILE_LEVELS = np.arange(1, 16) / 16
_ROUNDING = 8 * np.finfo(float).eps


def weighted_points(law: Law, nodes: int) -> tuple[Floats, Floats]:
    """Return increasing points with masses, good for polynomials of degree below ``2 * nodes``."""
    sides = [_side_edges(law, direction) for direction in (-1, 1)]
    edges = np.unique(np.concatenate([*sides, law.quantile(_QUANTILE_LEVELS)]))
    left, right = _resolved_panels(law, edges[:-1], edges[1:])
    by_panel = _panel_rules(law, left, right, leggauss(_ORDER + nodes))
    points, masses = (array.ravel() for array in by_panel)
    # The sliver between the last panel and a finite end becomes one point.
    if math.isfinite(law.low):
        points = np.append(points, (law.low + edges[0]) / 2)
        masses = np.append(masses, law.mass_up_to(edges[0]))
    if math.isfinite(law.high):
        points = np.append(points, (law.high + edges[-1]) / 2)
        masses = np.append(masses, law.mass_above(edges[-1]))
    order = np.argsort(points)
    order = order[masses[order] > 0]
    return points[order], masses[order]


def tail_index(law: Law) -> float:
    """Return the degree from which moments are infinite; infinity if no tail falls like a power."""
    index = math.inf
    for direction, end in ((-1, law.low), (1, law.high)):
        if math.isfinite(end):
            continue
        # The last edge may lie where the density has vanished.
        densities = law.density(_side_edges(law, direction)[:-1])
        exponents = -np.diff(np.log2(densities[densities > 0]))
        if len(exponents) < _ORDER:  # No power that matters vanishes within so few doublings.
            continue
        halfway, far = exponents[len(exponents) // 2], exponents[-1]
        if far < _STEADY_EXPONENT * halfway:
            index = min(index, far - 1)
    return index


def _side_edges(law: Law, direction: int) -> Floats:
    """Return the edges of the panels on one side of the median, from the median outwards."""
    spread = float(law.quantile(0.75) - law.quantile(0.25))
    distances = spread * 2.0 ** np.arange(-2, _DOUBLINGS)
    end = law.high if direction > 0 else law.low
    if math.isfinite(end):
        reach = abs(end - law.median)
        gaps = reach / 2.0 ** np.arange(1, _MOST_HALVINGS)
        gaps = gaps[gaps >= min(_END_GAP * abs(end), reach / 2**_FEWEST_HALVINGS)]
        inner = law.median + direction * distances[distances < reach / 2]
        return np.concatenate([inner, end - direction * gaps])
    edges = law.median + direction * distances
    has_mass = np.flatnonzero(law.density(edges) * spread > _LEAST_DENSITY)
    return edges[: has_mass.max(initial=0) + 2]


def _resolved_panels(law: Law, left: Floats, right: Floats) -> tuple[Floats, Floats]:
    """Bisect panels until the density is smooth on each, and return their two ends."""
    lefts: list[Floats] = []
    rights: list[Floats] = []
    whole = _panel_masses(law, left, right)
    allowed = np.clip(_PANEL_TOLERANCE * whole, _LEAST_DENSITY, _PANEL_TOLERANCE)
    while len(left) > 0 and len(left) + sum(map(len, lefts)) < _MOST_PANELS:
        middle = (left + right) / 2
        first, second = _panel_masses(law, left, middle), _panel_masses(law, middle, right)
        rounding = _ROUNDING * (first + second) * np.maximum(abs(middle) / (right - left), 1)
        rough = abs(first + second - whole) > np.maximum(allowed, rounding)
        lefts.append(left[~rough])
        rights.append(right[~rough])
        left = np.concatenate([left[rough], middle[rough]])
        right = np.concatenate([middle[rough], right[rough]])
        whole = np.concatenate([first[rough], second[rough]])
        allowed = np.tile(allowed[rough], 2)
    return np.concatenate([*lefts, left]), np.concatenate([*rights, right])


def _panel_masses(law: Law, left: Floats, right: Floats) -> Floats:
    _, masses = _panel_rules(law, left, right, _lobatto_rule())
    return masses.sum(axis=1)


@functools.cache
def _lobatto_rule() -> tuple[Floats, Floats]:
    """Return the points and weights of the Gauss-Lobatto rule on [-1, 1]."""
    polynomial = Legendre.basis(_ORDER)
    points = np.concatenate([[-1], polynomial.deriv().roots(), [1]])
    return points, 2 / (_ORDER * (_ORDER + 1) * polynomial(points) ** 2)


def _panel_rules(
    law: Law, left: Floats, right: Floats, rule: tuple[Floats, Floats]
) -> tuple[Floats, Floats]:
    """Return a row of points for each panel, from a rule on [-1, 1], and the mass of each."""
    abscissae, weights = rule
    half_width = (right - left)[:, None] / 2
    points = left[:, None] + half_width * (1 + abscissae)
    return points, half_width * weights * law.density(points)
