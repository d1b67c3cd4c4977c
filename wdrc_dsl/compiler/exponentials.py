"""Undo sympy's splitting of exponentials, where it would overflow.

Sympy writes exp(x - 1000.0) as 5e-435 * exp(x). Near x = 1000 that is 0 times infinity in floating
point, although the value is about 1. So the constant is put back into the exponent.
"""

from __future__ import annotations

from collections.abc import Sequence

import sympy

#: A constant factor is left alone if its logarithm is within this of zero.
_LARGEST_LOGARITHM = 100


def with_merged_exponential(factors: Sequence[sympy.Expr]) -> Sequence[sympy.Expr]:
    """Return a product's factors, with an extreme constant moved into the exponentials."""
    constant, *others = factors
    exponents = [factor.args[0] for factor in others if isinstance(factor, sympy.exp)]
    if not (constant.is_Float and exponents):
        return factors
    logarithm = sympy.log(abs(constant))
    if abs(logarithm) <= _LARGEST_LOGARITHM:
        return factors
    merged = sympy.exp(sympy.Add(logarithm, *exponents), evaluate=False)
    rest = [factor for factor in others if not isinstance(factor, sympy.exp)]
    return [sympy.sign(constant), merged, *rest]
