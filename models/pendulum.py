"""Swing a pendulum up and balance it in gusts, with a motor too weak to lift it directly.

The angle is measured from upright and wraps around. A brake limits the speed.
"""

from sympy import Max, Min, Mod, cos, pi, sin

import wdrc_dsl as wd

gusts = [-0.9, -0.5, -0.3, -0.1, 0.0, 0.1, 0.2, 0.4, 0.6, 1.0]
dt, top_speed = 0.1, 8

model = wd.Model("pendulum", discount=0.95)
angle = model.state("angle", domain=(-pi, pi))
speed = model.state("speed", domain=(-top_speed, top_speed))
torque = model.control("torque", bounds=(-5, 5))
gust = model.disturbance("gust", support=(-2, 2))
friction = model.parameter("friction", 0.5)
radius = model.parameter("radius", 0.1)

acceleration = 9.81 * sin(angle) - friction * speed + torque + gust
model.dynamics(
    {
        angle: Mod(angle + dt * speed + pi, 2 * pi) - pi,
        speed: Max(-top_speed, Min(top_speed, speed + dt * acceleration)),
    }
)
model.minimize(1 - cos(angle) + 0.01 * speed**2 + 0.005 * torque**2)
model.ambiguity(wd.WassersteinBall(gusts, radius=radius, p=1))
