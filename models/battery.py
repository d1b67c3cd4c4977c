"""A wind turbine with a battery promises energy a day ahead, on Seattle's real daily wind.

Energy is in MWh. The battery covers a shortfall if it can, and the rest is bought at a penalty.
The turbine and the prices are illustrative, and the days are treated as independent.
"""

from pathlib import Path

from sympy import Max, Min

import wdrc_dsl as wd

winds = wd.read_samples(Path(__file__).with_name("seattle.csv"), "wind")

model = wd.Model("battery", discount=0.95)
capacity = model.parameter("capacity", 8)
radius = model.parameter("radius", 0.2)
charge = model.state("charge", domain=(0, capacity))
price = model.markov_state("price", [30, 60], [[0.8, 0.2], [0.4, 0.6]])
promise = model.control("promise", bounds=(0, 20))
wind = model.disturbance("wind", support=(0, 12))

balance = charge + 10 * Min(wind / 5, 1) ** 3 - promise
model.dynamics({charge: Max(0, Min(balance, capacity))})
model.maximize(price * promise - 150 * Max(-balance, 0))
model.ambiguity(wd.WassersteinBall(winds, radius=radius, p=1))
