"""Optimal growth: consume part of the output, and invest the rest under a productivity shock.

The optimal policy has the closed form c = (1 - alpha * discount) * y.
"""

from sympy import exp, log

import wdrc_dsl as wd

shocks = [-0.15, -0.09, -0.06, -0.03, 0.0, 0.01, 0.04, 0.06, 0.09, 0.13]

model = wd.Model("growth", discount=0.96)
y = model.state("y", domain=(0.1, 2))
c = model.control("c", bounds=(0, y))
z = model.disturbance("z", support=(-0.5, 0.5))
alpha = model.parameter("alpha", 0.4)
radius = model.parameter("radius", 0.01)

model.dynamics({y: exp(z) * (y - c) ** alpha})
model.maximize(log(c))
model.ambiguity(wd.WassersteinBall(shocks, radius=radius, p=2))
