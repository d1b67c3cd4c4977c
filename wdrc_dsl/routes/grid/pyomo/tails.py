"""The sets that move weight to the highest losses, whose worst case is a linear program.

With the losses l_i and the weights q_i, the mean of the highest share a of the losses is

    CVaR_a(l) = min over t of  t + sum_i q_i * max(l_i - t, 0) / a

(Rockafellar and Uryasev, "Optimization of conditional value-at-risk", 2000). A ball of total
variation with the radius b moves that share of the mass from the lowest losses to the highest one:

    b * max_i l_i + (1 - b) * CVaR_(1 - b)(l).

This module does not import Pyomo, since `backends` consults it.
"""

from __future__ import annotations

import numpy as np

from wdrc_dsl.arrays import Floats
from wdrc_dsl.language.noise import CVaRNoise, Noise, TotalVariationNoise


def weights_tail(noise: Noise) -> bool:
    """Return whether a set is one of these two, and holds more than the samples' distribution."""
    return isinstance(noise, CVaRNoise | TotalVariationNoise) and not noise.nominal


def worst_weights(noise: Noise, losses: Floats) -> Floats:
    """Return the weights of the samples in the worst case, for such a set or a nominal one."""
    if noise.nominal:
        return noise.weights
    is_cvar = isinstance(noise, CVaRNoise)
    kept = noise.size if is_cvar else max(1 - noise.size, 0.0)
    order, weights = np.argsort(-losses, kind="stable"), np.empty(len(losses))
    weights[order] = np.diff(np.minimum(np.cumsum(noise.weights[order]), kept), prepend=0)
    if is_cvar:
        return weights / kept
    weights[order[0]] += 1 - kept
    return weights
