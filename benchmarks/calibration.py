"""Measure what a radius calibrated for 90% reliability achieves, and what it costs.

``python benchmarks/calibration.py [DATASETS]`` draws fresh sets of 20 returns for the investment
model, calibrates on each alone, and tests the policy under the true distribution.
"""

import sys
import warnings

import cases
import joblib
import numpy as np
import scipy.stats

import wdrc_dsl as wd

TRUTH, AT, GRID = scipy.stats.norm(1.08, 0.1), {"x": 1}, {"x": 15}


def trial(seed: int) -> tuple[float, ...]:
    """Return the radius, then the value and the true reward of the robust and the plain policy."""
    warnings.simplefilter("ignore", wd.WdrcWarning)
    returns = TRUTH.rvs(20, random_state=np.random.default_rng(seed))
    model = cases.investment(returns)
    chosen = wd.calibrate(model, at=AT, reliability=0.9, seed=seed, grid=GRID, progress=False)
    true = model.with_ambiguity(wd.Empirical(TRUTH.ppf((np.arange(256) + 0.5) / 256)))
    solutions = [
        m.solve(grid=GRID) for m in (chosen.model, model.with_ambiguity(wd.Empirical(returns)))
    ]
    return chosen.best, *(v for s in solutions for v in (s.value(AT), true.evaluate(s).value(AT)))


if __name__ == "__main__":
    count = int(sys.argv[1]) if sys.argv[1:] else 200
    radii, *columns = np.transpose(joblib.Parallel(-1)(map(joblib.delayed(trial), range(count))))
    print(f"{count} data sets; median radius {np.median(radii):.3f}")
    for name, value, reward in ("calibrated", *columns[:2]), ("sample average", *columns[2:]):
        reliability = np.mean(reward >= value - 1e-6)
        means = f"value {value.mean():.4f}, true reward {reward.mean():.4f}"
        print(f"{name}: reliability {reliability:.3f}, {means}")
