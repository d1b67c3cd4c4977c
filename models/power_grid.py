"""Frequency control of the IEEE 39-bus system, under uncertain power injections.

The second example of Yang, "Wasserstein distributionally robust stochastic control: a data-driven
approach". Network and power flow: MATPOWER case39. Inertia: Athay, Podmore and Virmani (1979), as
listed in Sandia's snl-pstess. There is no damping. The injections are synthetic.
"""

import json
from pathlib import Path

import numpy as np

import wdrc_dsl as wd

data = json.loads(Path(__file__).with_name("ieee39.json").read_text())
laplacian = np.array(data["laplacian"])
inertia = 2 * np.array(data["inertia_H_seconds"]) / (120 * np.pi)
n = len(inertia)
start = {"angle": np.array(data["power_flow_angles_rad"]), "speed": 0.1 * np.eye(n)[0]}

injections = np.random.default_rng(0).normal(0, 0.1, (10, n))
injections -= injections.mean(axis=0)

model = wd.Model("power grid", discount=0.9)
angle = model.state("angle", n)
speed = model.state("speed", n)
power = model.control("power", n)
injection = model.disturbance("injection", n)
penalty = model.parameter("penalty", 1.7)

swing = {angle: speed, speed: (power + injection - laplacian @ angle) / inertia}
model.dynamics(wd.discretize(swing, dt=0.1))
spread = angle @ (np.eye(n) - 1 / n) @ angle
model.minimize(spread + speed @ (inertia * speed) / 2 + power @ power)
model.ambiguity(wd.WassersteinPenalty(injections, penalty=penalty, p=2))
