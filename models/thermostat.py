"""The worst-case chance that an air conditioner keeps a room from 19 to 22 degrees for 90 minutes.

The model follows Yang, "A dynamic game approach to distributionally robust safety specifications
for stochastic systems" (2018). The noise is illustrative. A stage lasts five minutes.
"""

from math import exp

from scipy.stats import truncnorm

import wdrc_dsl as wd

resistance, capacitance = 2, 2  # degrees a kW, and kWh a degree
power, efficiency, hours = 14, 0.7, 5 / 60
inertia = exp(-hours / (resistance * capacitance))
errors, weights = wd.quadrature(truncnorm(-4, 4, scale=0.25), nodes=31)

model = wd.Model("thermostat", horizon=18)
outdoors = model.parameter("outdoors", 32)
radius = model.parameter("radius", 0.01)
temperature = model.state("temperature", domain=(19, 22))
cool = model.control("cool", bounds=(0, 1), integer=True)
noise = model.disturbance("noise", support=(-1, 1))

settles_at = outdoors - efficiency * resistance * power * cool
model.dynamics({temperature: inertia * temperature + (1 - inertia) * settles_at + noise})
model.stop(when=(temperature < 19) | (temperature > 22), value=0)
model.maximize(0, terminal=1)
model.ambiguity(wd.WassersteinBall(errors, weights=weights, radius=radius, p=1))
