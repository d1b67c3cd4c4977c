"""The values and probabilities of a discrete distribution."""

from __future__ import annotations

import numpy as np

from wdrc_dsl.arrays import Floats
from wdrc_dsl.distributions.law import Law
from wdrc_dsl.errors import DataError

#: A tail that is too long to list is cut where it holds less than this probability.
_NEGLIGIBLE_MASS = 1e-12
#: Values are listed up to this far from the median.
_LONGEST_REACH = 2**19


def discrete_rule(law: Law) -> tuple[Floats, Floats]:
    """Return the values that have mass, in increasing order, and their probabilities."""
    law, shift = _unshifted(law)
    family = getattr(law.given, "dist", law.given)
    if hasattr(family, "xk"):  # made by scipy.stats.rv_discrete(values=...)
        values, masses = np.asarray(family.xk, dtype=float), np.asarray(family.pk, dtype=float)
    else:
        values, masses = _on_integers(law)
    return values[masses > 0] + shift, masses[masses > 0]


def _unshifted(law: Law) -> tuple[Law, float]:
    """Return the law without its ``loc``, and that. SciPy loses values that a shift rounds."""
    if not hasattr(law.given, "dist"):
        return law, 0.0
    family, keywords = law.given.dist, dict(law.given.kwds)
    shapes, rest = law.given.args[: family.numargs], law.given.args[family.numargs :]
    shift = rest[0] if rest else keywords.pop("loc", 0)
    return Law(family(*shapes, **keywords), law.label), float(shift)


def _on_integers(law: Law) -> tuple[Floats, Floats]:
    """Return the integers of the support and their masses, without negligible endless tails."""
    first, last = _last_value(law, -1), _last_value(law, 1)
    values = np.arange(first, last + 1)
    masses = np.asarray(law.given.pmf(values), dtype=float)
    kept = np.ones(len(values), dtype=bool)
    if first > law.low:
        kept &= masses.cumsum() >= _NEGLIGIBLE_MASS
    if last < law.high:
        kept &= np.flip(np.flip(masses).cumsum()) >= _NEGLIGIBLE_MASS
    return values[kept], masses[kept]


def _last_value(law: Law, direction: int) -> float:
    """Return the end of the support in a direction, or a value with negligible mass beyond it."""
    end = law.high if direction > 0 else law.low
    if abs(end - law.median) <= _LONGEST_REACH:
        return end
    reach = 1
    while reach <= _LONGEST_REACH:
        value = law.median + direction * reach
        beyond = law.mass_above(value) if direction > 0 else law.mass_up_to(value - 1)
        if beyond < _NEGLIGIBLE_MASS:
            return value
        reach *= 2
    raise DataError(
        f"{law.label} has too many values to list: {beyond:.2g} of its mass is more than "
        f"{_LONGEST_REACH} from its median. Use draws from it, or a continuous distribution."
    )
