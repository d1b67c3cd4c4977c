"""Machine replacement: keep a wearing machine, or pay for a new one.

Wear grows by a random amount. It costs twice as much when the market is busy, and the market
follows a known Markov chain.
"""

from sympy import Min

import wdrc_dsl as wd

damages = [0, 0, 0, 1, 1, 1, 1, 2, 2, 3]

model = wd.Model("machine", discount=0.9)
wear = model.state("wear", domain=(0, 20), integer=True)
market = model.markov_state("market", [1, 2], [[0.9, 0.1], [0.3, 0.7]])
replace = model.control("replace", bounds=(0, 1), integer=True)
damage = model.disturbance("damage", support=(0, 6), integer=True)
price = model.parameter("price", 30)
radius = model.parameter("radius", 0.3)

in_use = (1 - replace) * wear
model.dynamics({wear: Min(in_use + damage, 20)})
model.minimize(price * replace + market * in_use)
model.ambiguity(wd.WassersteinBall(damages, radius=radius, p=1))
