"""An American put: the right to sell a share at the strike, on any of 50 dates within a year.

The numbers are from Longstaff and Schwartz, "Valuing American options by simulation: a simple
least-squares approach" (2001). A positive radius gives the holder's worst case.
"""

from scipy.stats import norm
from sympy import Max, exp

import wdrc_dsl as wd

rate, dates = 0.06, 50
dt = 1 / dates
shocks, weights = wd.quadrature(norm(), nodes=41)

model = wd.Model("American put", horizon=dates, discount=exp(-rate * dt))
strike = model.parameter("strike", 40)
volatility = model.parameter("volatility", 0.2)
radius = model.parameter("radius", 0)
price = model.state("price", domain=(20, 80))
exercise = model.control("exercise", bounds=(0, 1), integer=True)
shock = model.disturbance("shock", support=(-12, 12))

growth = exp((rate - volatility**2 / 2) * dt + volatility * dt**0.5 * shock)
payoff = Max(strike - price, 0)
model.dynamics({price: price * growth})
model.stop(when=price >= 80, value=0)  # The usual boundary condition: so far out, it is worthless.
model.stop(when=exercise >= 1, value=payoff)
model.maximize(0, terminal=payoff)
model.ambiguity(wd.WassersteinBall(shocks, weights=weights, radius=radius, p=2))
