"""Hydro-thermal scheduling: see the inflow, then meet the demand with water or with fuel.

This is the first example of SDDP.jl (Dowson and Kapelevich, "SDDP.jl: a Julia package for
stochastic dual dynamic programming", 2021). Fuel costs more at each stage than at the last.
"""

from sympy import Min

import wdrc_dsl as wd

inflows = [0, 50, 100]

model = wd.Model("hydro-thermal", horizon=3)
capacity = model.parameter("capacity", 200)
demand = model.parameter("demand", 150)
fuel_cost = model.parameter("fuel_cost", [50, 100, 150])
radius = model.parameter("radius", 5)
storage = model.state("storage", domain=(0, capacity))
inflow = model.disturbance("inflow", support=(0, 100))
hydro = model.recourse("hydro", bounds=(0, Min(storage + inflow, demand)))

thermal = demand - hydro
model.dynamics({storage: Min(storage + inflow - hydro, capacity)})
model.minimize(fuel_cost[model.time] * thermal)
model.ambiguity(wd.WassersteinBall(inflows, radius=radius, p=1))
