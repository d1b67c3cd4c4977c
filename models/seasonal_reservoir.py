"""Store winter rain for the summer, on Seattle's real rainfall from 2012 to 2015 (NOAA).

Each month has its own ambiguity set, around its four recorded totals. Volumes are in millimetres
over the catchment. The capacity and the demand are illustrative.
"""

from pathlib import Path

import pandas as pd
from sympy import Min

import wdrc_dsl as wd

days = pd.read_csv(Path(__file__).with_name("seattle.csv"), comment="#", parse_dates=["date"])
totals = days.resample("MS", on="date")["rain"].sum()
by_month = [totals[totals.index.month == number] for number in range(1, 13)]

model = wd.Model("seasonal reservoir", discount=0.99)
capacity = model.parameter("capacity", 300)
demand = model.parameter("demand", 90)
radius = model.parameter("radius", 5)
storage = model.state("storage", domain=(0, capacity))
month = model.state("month", domain=(0, 11), integer=True)  # January is 0
release = model.control("release", bounds=(0, Min(storage, demand)))
rain = model.disturbance("rain", support=(0, 300))

model.dynamics({storage: Min(storage - release + rain, capacity), month: (month + 1) % 12})
model.minimize(100 * (1 - release / demand) ** 2)
model.ambiguity([wd.WassersteinBall(rains, radius=radius, p=1) for rains in by_month], by=month)
