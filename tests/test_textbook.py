"""Standard models, declared as they are published, against their known values."""

import numpy as np
import pytest
from scipy import stats
from support import shipped
from sympy import Max, Piecewise

import wdrc_dsl as wd


@pytest.mark.parametrize(("radius", "cost"), [(0, 8333.333), (5, 9583.333)])
def test_hydro_thermal(radius, cost):
    solution = shipped("hydro_thermal").with_parameters(radius=radius).solve()
    assert solution.value(storage=200) == pytest.approx(cost, abs=1e-3)


def test_hydro_thermal_with_a_set_for_each_stage():
    model = shipped("hydro_thermal")
    stages = [([50, 100], 0), ([0, 50, 100], 5), ([0, 0, 50], 10)]
    sets = [wd.WassersteinBall(inflows, radius=radius, p=1) for inflows, radius in stages]
    solution = model.with_ambiguity(sets, by=model.time).solve()
    assert solution.value(storage=200) == pytest.approx(9250, abs=1e-3)


def test_farmer():
    solution = shipped("farmer").with_parameters(radius=0).solve()
    assert solution.value() == pytest.approx(108_390)
    assert solution.policy()["acres"] == pytest.approx([170, 80, 250])
    after_a_poor_harvest = solution.policy(weather=0.8)
    assert after_a_poor_harvest["buy"] == pytest.approx([0, 48], abs=1e-6)
    assert after_a_poor_harvest["sell"] == pytest.approx([140, 0, 4000, 0], abs=1e-6)


def test_asset_management():
    """From Birge and Louveaux, "Introduction to Stochastic Programming" (1997)."""
    model = wd.Model("asset management", horizon=3)
    wealth = model.state("wealth", domain=(50, 110))
    stocks = model.control("stocks", bounds=(0, wealth))
    returns = model.disturbance("returns", 2)
    model.dynamics({wealth: returns[0] * stocks + returns[1] * (wealth - stocks)})
    model.minimize(0, terminal=Max(80 - wealth, 4 * (80 - wealth)))
    model.ambiguity(wd.Empirical([[1.25, 1.14], [1.06, 1.12]]))
    solution = model.solve(accuracy=1e-3, at={"wealth": 55}, outside="extrapolate")
    assert solution.value(wealth=55) == pytest.approx(1.514, abs=1e-3)


@pytest.mark.parametrize(("radius", "reservation_wage"), [(0, 47.3165), (0.5, 45.128)])
def test_job_search(radius, reservation_wage):
    solution = shipped("job_search").with_parameters(radius=radius).solve()
    value_of_waiting = 25 + 0.99 * solution.value()
    assert (1 - 0.99) * value_of_waiting == pytest.approx(reservation_wage, abs=5e-4)
    offers = np.arange(10, 61)
    assert (solution.policy(offer=offers)["accept"] == (offers > reservation_wage)).all()


def test_gambler():
    """From Sutton and Barto, "Reinforcement Learning: An Introduction" (2018)."""
    model = wd.Model("gambler", discount=1)
    capital = model.state("capital", domain=(0, 100), integer=True)
    stake = model.control("stake", bounds=(0, capital), integer=True)
    win = model.disturbance("win", support=(0, 1), integer=True)
    model.subject_to(capital + stake <= 100)
    model.dynamics({capital: capital + stake * (2 * win - 1)})
    model.stop(when=capital >= 100, value=1)
    model.stop(when=capital <= 0)
    model.maximize(0)
    model.ambiguity(wd.Empirical(*wd.quadrature(stats.bernoulli(0.4))))
    solution = model.solve()
    assert solution.value(capital=[25, 50, 75]) == pytest.approx([0.16, 0.4, 0.64], abs=1e-6)
    # A stake of 0 attains the same Bellman value, but would never end the game.
    assert (solution.policy(capital=np.arange(1, 100))["stake"] > 0).all()


def test_american_put():
    solution = shipped("american_put").with_parameters(radius=0).solve(grid={"price": 1201})
    assert solution.value(price=36) == pytest.approx(4.478, abs=1e-3)
    assert solution.policy(price=[30, 36])["exercise"].tolist() == [1, 0]


def test_inventory_with_backlog_on_average():
    model = wd.Model("backlog", average=True)
    stock = model.state("stock", domain=(-45, 60), integer=True)
    order = model.control("order", bounds=(0, 60 - stock), integer=True)
    demand = model.disturbance("demand", integer=True)
    left = stock + order - demand
    model.dynamics({stock: left})
    model.minimize(Piecewise((64, order > 0), (0, True)) + Max(left, 0) + 9 * Max(-left, 0))
    model.ambiguity(wd.Empirical(*wd.quadrature(stats.poisson(10))))
    solution = model.solve()
    assert solution.average == pytest.approx(35.022, abs=5e-4)
    stocks = np.arange(-10, 50)
    assert (solution.policy(stock=stocks)["order"] == np.where(stocks <= 6, 40 - stocks, 0)).all()


def test_scalar_regulator_on_average():
    model = wd.Model("regulator", average=True)
    x, u, w = model.state("x"), model.control("u"), model.disturbance("w")
    model.dynamics({x: x + u + w})
    model.minimize(x**2 + u**2)
    model.ambiguity(wd.WassersteinPenalty([-1, 1], penalty=5, p=2))
    solution = model.solve()
    found = solution.P.item(), solution.K.item(), solution.average
    assert found == pytest.approx((1.72474487, -0.72474487, 2.63299316), abs=1e-8)


def test_a_matrix_indexed_by_recourse():
    costs = np.array([[4, 1, 6], [2, 7, 3], [5, 5, 0.5]])
    model = wd.Model("assignment", horizon=1)
    cost = model.parameter("cost", costs)
    job = model.disturbance("job", support=(0, 2), integer=True)
    machine = model.recourse("machine", bounds=(0, 2), integer=True)
    model.minimize(cost[job, machine] + cost[machine][job] + cost[machine].sum())
    model.ambiguity(wd.Empirical([0, 1, 2]))
    totals = costs + costs.T + costs.sum(axis=1)
    for backend in "native", "pyomo":
        solution = model.solve(backend=backend)
        assert solution.value() == pytest.approx(totals.min(axis=1).mean())
        assert (solution.policy(job=[0, 1, 2])["machine"] == totals.argmin(axis=1)).all()
