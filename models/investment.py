"""Consume or invest: split wealth between consumption, a risky asset and a safe one.

The example of Yang, "Wasserstein distributionally robust stochastic control: a data-driven
approach". Only ten returns of the risky asset have been seen.
"""

import wdrc_dsl as wd

returns = [1.114, 0.962, 1.203, 1.047, 1.131, 0.905, 1.088, 1.176, 1.019, 1.155]

model = wd.Model("investment", discount=0.9)
x = model.state("x", domain=(0, 1.4))
consume = model.control("consume", bounds=(0, x))
risky = model.control("risky", bounds=(0, x - consume))
w = model.disturbance("w", support=(0.6, 1.6))
eta = model.parameter("eta", 1.02)
radius = model.parameter("radius", 0.02)

model.dynamics({x: eta * (x - risky - consume) + w * risky})
model.maximize(consume - 0.25 * consume**2)
model.ambiguity(wd.WassersteinBall(returns, radius=radius, p=1))
