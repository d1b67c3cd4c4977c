"""The mean-CVaR portfolio of Esfahani and Kuhn (2018): one stage, ten assets, thirty samples.

The cost is the expected loss plus ten times its CVaR at the 20% tail, written with a threshold.
"""

import numpy as np
from sympy import Eq, Max

import wdrc_dsl as wd

random, asset = np.random.RandomState(1), np.arange(1, 11)
common, own = 0.02 * random.randn(30, 10), 0.03 * asset + 0.025 * asset * random.randn(30, 10)
returns = np.maximum(common + own, -1)

model = wd.Model("portfolio", horizon=1)
x = model.control("x", 10, bounds=(0, None))
threshold = model.control("threshold")
z = model.disturbance("z", 10, support=(-1, 2))
radius = model.parameter("radius", 0.01)

model.subject_to(Eq(x.sum(), 1))
model.minimize(-x @ z + 10 * (threshold + Max(-x @ z - threshold, 0) / 0.2))
model.ambiguity(wd.WassersteinBall(returns, radius=radius, p=1, metric="manhattan"))
