"""The newsvendor: order once, before the demand is known. A static problem with no state."""

from sympy import Max

import wdrc_dsl as wd

demands = [10, 20, 30, 40, 50, 60, 70, 80, 90, 100]

model = wd.Model("newsvendor", horizon=1)
order = model.control("order", bounds=(0, 200))
demand = model.disturbance("demand", support=(0, 200))
radius = model.parameter("radius", 2)

model.minimize(Max(order - demand, 0) + 3 * Max(demand - order, 0))
model.ambiguity(wd.WassersteinBall(demands, radius=radius, p=2))
