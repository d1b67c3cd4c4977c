"""Simulated totals against the values, and the estimate of the discretisation error."""

import numpy as np
import pytest
import scipy.stats
from support import growth_value, names, shipped, simple

import wdrc_dsl as wd

STARTS = {
    "investment": ({"x": 1.0}, 25, [0.9, 1.0, 1.3]),
    "machine": ({"wear": 3, "market": 2}, 120, [0, 4]),
    "cart": ({"position": 1.0, "velocity": 0.0}, 120, [0.5, 0.9]),
    "newsvendor": ({}, 1, [5, 250]),
}


def agrees(simulation, value):
    return abs(simulation.mean - value) < 4 * simulation.standard_error + 1e-4


@pytest.mark.parametrize("example", STARTS)
def test_totals_agree_with_evaluate_and_value(example):
    (start, steps, test), model = STARTS[example], shipped(example)
    solution, settings = model.solve(), {"steps": steps, "paths": 800, "seed": 0}
    for noise, samples in ("empirical", model._problem.noise.rows), (test, test):
        expected = model.with_ambiguity(wd.Empirical(samples)).evaluate(solution).value(start)
        assert agrees(solution.simulate(start, noise=noise, **settings), expected)
    if example == "cart":
        solution = model.with_ambiguity(wd.WassersteinBall(test, radius=0.2, p=2)).solve(at=start)
    assert agrees(solution.simulate(start, noise="worst_case", **settings), solution.value(start))


def test_shapes_seeds_distributions_and_frames():
    example = names("power_grid")
    solution, start = example["model"].solve(), example["start"]
    for law in scipy.stats.norm(3, 0.1), scipy.stats.multivariate_normal(np.full(10, 3), 0.01):
        first, second = (
            solution.simulate(start, steps=4, paths=3, noise=law, seed=1) for _ in "ab"
        )
        assert first["angle"].shape == (3, 5, 10) and first["power"].shape == (3, 4, 10)
        assert (first["speed"] == second[example["speed"]]).all()
        assert first["injection"].mean() == pytest.approx(3, abs=0.05)
    table = first.to_frame()
    assert len(table) == 15 and table["power[9]"].isna().sum() == 3
    assert table.query("path == 2 and step == 4")["speed[1]"].item() == first["speed"][2, 4, 1]
    with pytest.raises(wd.DataError, match="has 2 entries"):
        solution.simulate(start, steps=1, noise=scipy.stats.multivariate_normal([0, 0]))
    with pytest.raises(wd.ModelError, match="noise must be"):
        solution.simulate(start, steps=1, noise="worst")


def test_a_finite_horizon_adds_its_terminal_term():
    model = wd.Model("count", discount=0.5, horizon=3)
    x = model.state("x", domain=(0, 3), integer=True)
    model.dynamics({x: model.time + 1})
    model.minimize(model.time + x**3, terminal=8 * x)
    solution = model.solve()
    assert solution.simulate({"x": 0}).total[0] == solution.value(x=0) == 6.5
    assert solution.stage(2).simulate({"x": [0, 1]}, paths=2).total.tolist() == [14, 15]
    with pytest.raises(wd.ModelError, match="beyond the horizon"):
        solution.simulate({"x": 0}, steps=4)


def test_paths_that_leave_the_domain_are_reported():
    with pytest.warns(wd.WdrcWarning, match="100% of the paths left"):
        assert simple()[0].solve().simulate({"x": 0}, steps=1, noise=[5])["x"][0, 1] == 1


def test_settling_times_of_the_power_grid():
    # The samples are centred, so one sample at zero gives the mean of all paths.
    example = names("power_grid")
    robust = example["model"].with_ambiguity(
        wd.WassersteinPenalty(np.zeros((1, 10)), penalty=1.7, p=2)
    )
    adversary, times = robust.solve(), []
    for solution in adversary, robust.with_ambiguity(wd.Empirical(np.zeros((1, 10)))).solve():
        speed = solution.simulate(example["start"], steps=1500, noise=adversary)["speed"][0]
        times.append(np.mean([np.flatnonzero(abs(s) >= 0.01)[-1] + 1 for s in speed.T]) / 10)
    assert times == pytest.approx([25.2, 43.6], abs=0.05)


def test_check_finds_the_coarse_part():
    example, y = names("growth"), np.linspace(0.1, 2, 200)
    solution = example["model"].solve(grid={"y": 21})
    actual = abs(solution.value(y=y) - growth_value(y, np.mean(example["shocks"]) - 0.01)).max()
    result = solution.check()
    assert result.refine == "states" and "Refine the states" in str(result)
    assert actual / 2 < result.error < 2 * actual

    bumpy = simple(cost=lambda x, u, w: u**2 - 50 * (w - 0.03) ** 2)[0]
    assert bumpy.solve(grid={"x": 5, "w": [-0.2, -0.15, 0.2]}).check().refine == "disturbances"
    with pytest.warns(wd.WdrcWarning, match="leaves the domain"):
        narrow = simple(domain=(-0.1, 0.1))[0].solve()
    assert narrow.check({"x": 0}).refine == "domain"
    assert 0 < shipped("cart").solve().check().error < 1e-9
    assert shipped("machine").solve().check().refine is None
