"""The scores of many trials, and their means with 95% confidence intervals.

In each trial a policy promises a value and achieves an out-of-sample total. Over n trials, the
totals have the mean m and the sample standard deviation s. Student's interval for their
expectation is

    m +- t * s / sqrt(n),

where t is the 97.5% quantile of the t distribution with n - 1 degrees of freedom. The reliability r
is the share of the trials that kept the promise. With the normal quantile z, its interval is

    (r + z**2 / (2 n) +- z * sqrt(r (1 - r) / n + z**2 / (4 n**2))) / (1 + z**2 / n),

from Wilson, "Probable inference, the law of succession, and statistical inference" (1927). Unlike
the normal approximation, it keeps a width when r is 0 or 1.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy

from wdrc_dsl.arrays import Floats

#: The level of the quantile that bounds a two-sided 95% interval, and that quantile of the normal.
_UPPER_LEVEL = 0.975
_NORMAL_QUANTILE = 1.959964


@dataclass(frozen=True, eq=False)
class Scores:
    """Arrays by trial and candidate, NaN where a solve failed. `kept` is 1 if a promise held."""

    promised: Floats
    achieved: Floats
    kept: Floats
    failures: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()

    def summary(self, trials: slice, column: int) -> dict[str, Any]:
        """Return one candidate's means over some trials, with 95% confidence intervals."""
        failed = np.isnan(self.kept[trials, column])
        promised = self.promised[trials, column][~failed]
        achieved = self.achieved[trials, column][~failed]
        kept = self.kept[trials, column][~failed]
        with np.errstate(all="ignore"):  # too few trials give NaN
            total_low, total_high = _student_interval(achieved)
            reliability_low, reliability_high = _wilson_interval(kept)
            return {
                "value": _mean(promised),
                "out_of_sample": _mean(achieved),
                "out_of_sample_low": total_low,
                "out_of_sample_high": total_high,
                "reliability": _mean(kept),
                "reliability_low": reliability_low,
                "reliability_high": reliability_high,
                "failures": int(failed.sum()),
            }


def _mean(values: Floats) -> float:
    """Return the mean, or NaN for no values, without the warning that NumPy's own would give."""
    return values.sum() / len(values)


def _student_interval(values: Floats) -> tuple[float, float]:
    """Return the interval for the expectation of the values."""
    n, mean = len(values), _mean(values)
    standard_error = np.sqrt(((values - mean) ** 2).sum() / (n - 1) / n)
    margin = scipy.special.stdtrit(n - 1, _UPPER_LEVEL) * standard_error
    return mean - margin, mean + margin


def _wilson_interval(successes: Floats) -> tuple[float, float]:
    """Return the interval for the probability of a 1, given values that are 0 or 1."""
    n, share, z = len(successes), _mean(successes), _NORMAL_QUANTILE
    if n == 0:
        return np.nan, np.nan
    centre = (share + z**2 / (2 * n)) / (1 + z**2 / n)
    margin = z * np.sqrt(share * (1 - share) / n + (z / n / 2) ** 2) / (1 + z**2 / n)
    return max(centre - margin, 0.0), min(centre + margin, 1.0)
