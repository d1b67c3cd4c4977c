"""Park a cart at the origin in a wind: the smallest linear-quadratic model with two states."""

import wdrc_dsl as wd

winds = [-0.4, -0.1, 0.1, 0.3, 0.6]

model = wd.Model("cart", discount=0.9)
position = model.state("position")
velocity = model.state("velocity")
force = model.control("force")
wind = model.disturbance("wind")
penalty = model.parameter("penalty", 5)

model.dynamics(wd.discretize({position: velocity, velocity: force + wind}, dt=0.5))
model.minimize(position**2 + velocity**2 + force**2)
model.ambiguity(wd.WassersteinPenalty(winds, penalty=penalty, p=2))
