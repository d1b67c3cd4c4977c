"""Release water from a reservoir to meet a yearly demand, on the real inflows of the Nile.

Volumes are in 10^8 cubic metres. The capacity and the demand are illustrative.
"""

from pathlib import Path

from sympy import Min

import wdrc_dsl as wd

inflows = wd.read_samples(Path(__file__).with_name("nile.csv"), "inflow")

model = wd.Model("reservoir", discount=0.95)
capacity = model.parameter("capacity", 2000)
demand = model.parameter("demand", 950)
radius = model.parameter("radius", 20)
storage = model.state("storage", domain=(0, capacity))
release = model.control("release", bounds=(0, Min(storage, demand)))
inflow = model.disturbance("inflow", support=(300, 1600))

model.dynamics({storage: Min(storage - release + inflow, capacity)})
model.minimize(100 * (1 - release / demand) ** 2)
model.ambiguity(wd.WassersteinBall(inflows, radius=radius, p=1))
