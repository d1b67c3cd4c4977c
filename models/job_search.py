"""Job search: accept a wage offer and keep it for ever, or draw the benefit and wait for another.

The model is from McCall, "Economics of information and job search" (1970), and the numbers from
QuantEcon's lecture on it. A worker who distrusts the distribution of offers accepts sooner.
"""

from scipy.stats import betabinom

import wdrc_dsl as wd

offers, chances = wd.quadrature(betabinom(50, 200, 100, loc=10))
discount = 0.99

model = wd.Model("job search", discount=discount)
benefit = model.parameter("benefit", 25)
radius = model.parameter("radius", 0.5)
offer = model.disturbance("offer", support=(10, 60), integer=True)
accept = model.recourse("accept", bounds=(0, 1), integer=True)

model.stop(when=accept >= 1, value=offer / (1 - discount))
model.maximize(benefit)
model.ambiguity(wd.WassersteinBall(offers, weights=chances, radius=radius, p=1))
