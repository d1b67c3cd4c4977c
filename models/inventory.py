"""Inventory with lost sales and a fixed cost for each order. Everything is an integer.

The optimal policy is of the (s, S) kind: at or below a stock s, order up to S.
"""

from sympy import Max, Piecewise

import wdrc_dsl as wd

demands = [2, 3, 3, 4, 4, 5, 5, 6, 7, 9]

model = wd.Model("inventory", discount=0.95)
capacity = model.parameter("capacity", 40)
fixed_cost = model.parameter("fixed_cost", 12)
radius = model.parameter("radius", 0.5)
stock = model.state("stock", domain=(0, capacity), integer=True)
order = model.control("order", bounds=(0, capacity - stock), integer=True)
demand = model.disturbance("demand", support=(0, 15), integer=True)

left, lost = Max(stock + order - demand, 0), Max(demand - stock - order, 0)
model.dynamics({stock: left})
model.minimize(Piecewise((fixed_cost, order > 0), (0, True)) + order + 0.3 * left + 8 * lost)
model.ambiguity(wd.WassersteinBall(demands, radius=radius, p=1))
