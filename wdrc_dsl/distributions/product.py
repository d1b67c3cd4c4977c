"""`quadrature`: the product of one rule for each of several independent distributions."""

from __future__ import annotations

import functools
import math
import numbers
import warnings
from typing import Any

import numpy as np

from wdrc_dsl.arrays import Floats
from wdrc_dsl.distributions.discrete import discrete_rule
from wdrc_dsl.distributions.gauss import continuous_rule
from wdrc_dsl.distributions.law import Law
from wdrc_dsl.errors import DataError

_MOST_NODES = 300  # of one continuous distribution
_MOST_SAMPLES = 10_000_000


def quadrature(*distributions: Any, nodes: int = 7) -> tuple[Floats, Floats]:
    """Return weighted samples that stand for independent SciPy distributions.

    A continuous distribution gets its own Gaussian rule, whose nodes lie inside its support and
    give the exact mean of every polynomial up to degree ``2 * nodes - 1``. If its tails are too
    heavy for that, a warning says what stands in. A discrete distribution keeps all its values,
    except for an endless tail of probability about 1e-12.

    Parameters
    ----------
    *distributions
        Distributions of one variable, such as ``scipy.stats.norm(0, 1)`` or
        ``scipy.stats.Normal()``.
    nodes : int
        The number of values for each continuous distribution.

    Returns
    -------
    samples : ndarray
        One column for each distribution, and one row for each combination of their values.
    weights : ndarray
        The probability of each row.

    Examples
    --------
    >>> import scipy.stats
    >>> import wdrc_dsl as wd
    >>> samples, weights = wd.quadrature(scipy.stats.norm(10, 2), nodes=2)
    >>> samples.round(6).tolist(), weights.round(6).tolist()
    ([[8.0], [12.0]], [0.5, 0.5])
    >>> ball = wd.WassersteinBall(samples, weights=weights, radius=0.1, p=1)
    """
    if not distributions:
        raise DataError("quadrature needs a distribution, such as scipy.stats.norm(0, 1).")
    is_integer = isinstance(nodes, numbers.Integral) and not isinstance(nodes, bool)
    if not (is_integer and 1 <= nodes <= _MOST_NODES):
        raise DataError(f"nodes must be an integer from 1 to {_MOST_NODES}, not {nodes!r}.")
    rules = []
    for position, given in enumerate(distributions, start=1):
        label = "the distribution" if len(distributions) == 1 else f"distribution {position}"
        rules.append(_rule(given, label, int(nodes)))
    values, masses = zip(*rules, strict=True)
    counts = [len(column) for column in values]
    if math.prod(counts) > _MOST_SAMPLES:
        raise DataError(
            f"the distributions have {' x '.join(map(str, counts))} combinations of values, which "
            "is too many. Use fewer nodes, or draw samples."
        )
    columns = np.meshgrid(*values, indexing="ij")
    weights = functools.reduce(np.kron, masses)
    return np.column_stack([column.ravel() for column in columns]), weights / weights.sum()


def _rule(given: Any, label: str, nodes: int) -> tuple[Floats, Floats]:
    """Return the values and the weights for one distribution."""
    # SciPy's formulas overflow far out in the tails. The rules check their own results.
    with np.errstate(all="ignore"), warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)
        law = Law(given, label)
        if law.is_discrete:
            return discrete_rule(law)
        return continuous_rule(law, nodes)
