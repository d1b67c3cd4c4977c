"""The farmer's problem: plant before the weather is known, and trade after the harvest.

This two-stage program opens Birge and Louveaux, "Introduction to Stochastic Programming" (1997).
The crops are wheat, corn and sugar beets. The first two are also needed as feed, and may be bought.
Beets beyond a quota fetch a lower price.
"""

import numpy as np

import wdrc_dsl as wd

planting_cost = np.array([150, 230, 260])  # an acre
mean_yield = np.array([2.5, 3, 20])  # tons an acre
feed = np.array([200, 240])  # tons
buying_price = np.array([238, 210])  # a ton
selling_price = np.array([170, 150, 36, 10])  # a ton; the last is for beets beyond the quota

model = wd.Model("farmer", horizon=1)
land = model.parameter("land", 500)
quota = model.parameter("quota", 6000)
radius = model.parameter("radius", 0)
acres = model.control("acres", 3, bounds=(0, land))
weather = model.disturbance("weather", support=(0.8, 1.2))
buy = model.recourse("buy", 2, bounds=(0, None))
sell = model.recourse("sell", 4, bounds=(0, [None, None, quota, None]))

harvest = weather * (mean_yield * acres)
model.subject_to(acres.sum() <= land)
model.subject_to(harvest[:2] + buy - sell[:2] >= feed)
model.subject_to(sell[2] + sell[3] <= harvest[2])
model.maximize(selling_price @ sell - buying_price @ buy - planting_cost @ acres)
model.ambiguity(wd.WassersteinBall([0.8, 1, 1.2], radius=radius, p=1))
