"""Ambiguity sets that change with the time or the state."""

import pickle

import numpy as np
import pytest
import scipy
import sympy

import wdrc_dsl as wd

DEMANDS = np.arange(5.0)
STOCKS = np.arange(5)


def worst_mean(ambiguity, losses):
    """Solve the primal linear program of a set, for losses at each of DEMANDS."""
    samples, weights = np.ravel(ambiguity.samples), ambiguity.weights
    own = losses[samples.astype(int)]
    if isinstance(ambiguity, wd.Empirical):
        return weights @ own
    if isinstance(ambiguity, wd.CVaR):
        bounds = [(0, weight / ambiguity.level) for weight in weights]
        return -scipy.optimize.linprog(-own, A_eq=[np.ones(len(own))], b_eq=[1], bounds=bounds).fun
    costs = (abs(samples[:, None] - DEMANDS) ** ambiguity.p).ravel()
    gains = np.tile(losses, len(samples))
    plan = {"A_eq": np.kron(np.eye(len(samples)), np.ones(len(DEMANDS))), "b_eq": weights}
    if isinstance(ambiguity, wd.WassersteinPenalty):
        return -scipy.optimize.linprog(ambiguity.penalty * costs - gains, **plan).fun
    budget = [ambiguity.radius**ambiguity.p]
    return -scipy.optimize.linprog(-gains, A_ub=[costs], b_ub=budget, **plan).fun


def best_cost(ambiguity, stock, following):
    """Return the least worst-case cost, given the discounted cost of each next stock."""
    costs = []
    for level in range(stock, 5):
        left = np.maximum(level - DEMANDS, 0)
        losses = 0.3 * left + 4 * np.maximum(DEMANDS - level, 0) + following[left.astype(int)]
        costs.append(level - stock + worst_mean(ambiguity, losses))
    return min(costs)


def shop(**timing):
    model = wd.Model("shop", **timing)
    stock = model.state("stock", domain=(0, 4), integer=True)
    order = model.control("order", bounds=(0, 4 - stock), integer=True)
    demand = model.disturbance("demand", support=(0, 4), integer=True)
    left = sympy.Max(stock + order - demand, 0)
    model.dynamics({stock: left})
    model.minimize(order + 0.3 * left + 4 * sympy.Max(demand - stock - order, 0))
    return model, stock


def mixed_sets():
    return [
        wd.WassersteinBall([0, 1, 3], radius=0.4, p=1, weights=[1, 2, 1]),
        wd.Empirical([2, 3]),
        wd.WassersteinPenalty([1, 1, 2, 0], penalty=1.5, p=2),
        wd.CVaR([0, 2, 4], level=0.6, weights=[3, 2, 1]),
        wd.WassersteinBall([1], radius=0.9, p=2),
    ]


@pytest.fixture(scope="module")
def by_time_and_stock():
    model, stock = shop(horizon=3)
    model.ambiguity(mixed_sets(), by=(model.time + 2 * stock) % 5)
    return model.solve()


def test_mixed_sets_by_time_and_state_match_a_primal_program(by_time_and_stock):
    sets, costs = mixed_sets(), np.zeros(5)
    for time in (2, 1, 0):
        costs = np.array([best_cost(sets[(time + 2 * x) % 5], x, costs) for x in STOCKS])
        assert by_time_and_stock.stage(time).value(stock=STOCKS) == pytest.approx(costs, abs=1e-7)


def test_sets_by_a_markov_state_solve_the_bellman_equation():
    model, _ = shop(discount=0.9)
    chances, moods = np.array([[0.7, 0.3], [0.4, 0.6]]), [0.1, 2.5]
    mood = model.markov_state("mood", values=moods, transition=chances)
    radius = model.parameter("radius", 0.1)
    model.ambiguity(
        {2.5: wd.Empirical([2, 3]), 0.1: wd.WassersteinBall([0, 1], radius=radius, p=1)}, by=mood
    )
    solution = model.with_parameters(radius=0.6).solve(tol=1e-9)
    costs = np.array([solution.value(stock=STOCKS, mood=value) for value in moods])
    sets = wd.WassersteinBall([0, 1], radius=0.6, p=1), wd.Empirical([2, 3])
    for own, following, ambiguity in zip(costs, 0.9 * chances @ costs, sets, strict=True):
        assert own == pytest.approx([best_cost(ambiguity, x, following) for x in STOCKS], abs=1e-6)


def test_the_worst_case_and_the_draws_come_from_the_set_that_applies(by_time_and_stock):
    worst = by_time_and_stock.stage(1).worst_case(stock=0)
    assert worst.atoms.ravel().tolist() == [2, 3]
    assert by_time_and_stock.worst_case(stock=STOCKS).weights.sum(axis=1) == pytest.approx(1)
    paths = by_time_and_stock.simulate({"stock": 0}, paths=4000, noise="worst_case", seed=0)
    keys = (np.arange(3) + 2 * paths["stock"][:, :3]) % 5
    assert set(paths["demand"][keys == 1]) == {2, 3}
    for noise in [[k, k] for k in range(5)], {k: scipy.stats.randint(k, k + 1) for k in range(5)}:
        paths = by_time_and_stock.simulate({"stock": 0}, paths=5, noise=noise)
        assert (paths["demand"] == (np.arange(3) + 2 * paths["stock"][:, :3]) % 5).all()
    with pytest.raises(wd.DataError, match=r"no distribution for .* = 0"):
        by_time_and_stock.simulate({"stock": 0}, noise={1: [2]})


class Worst(wd.AmbiguitySet):
    def reweight(self, losses, weights):
        return np.eye(len(losses))[losses.argmax()]


def test_sets_survive_saving_and_pickling(tmp_path):
    model, _ = shop(horizon=3)
    stretched = [
        wd.WassersteinBall([1, 2], radius=0.5, p=1, metric=lambda a, b, k=k: k * abs(a - b))
        for k in (1, 3)
    ]
    model.ambiguity([*stretched, Worst([0, 3])], by=model.time)
    solution = model.solve()
    solution.save(tmp_path / "shop.wdrc")
    loaded = wd.load(tmp_path / "shop.wdrc")
    for copy in loaded, pickle.loads(pickle.dumps(loaded)):
        for time in 0, 1:
            ours, theirs = (s.stage(time).worst_case(stock=1) for s in (solution, copy))
            assert theirs.weights == pytest.approx(ours.weights)


def test_ambiguity_about_a_markov_chain():
    """A machine's next condition is the disturbance, with a ball around each row of its matrix."""
    rows = np.array([[0.8, 0.2], [0.5, 0.5]])
    model = wd.Model("machine", discount=0.9)
    broken = model.state("broken", domain=(0, 1), integer=True)
    model.dynamics({broken: model.disturbance("next", support=(0, 1), integer=True)})
    model.minimize(broken)
    sets = [wd.TotalVariationBall([0, 1], weights=row, radius=0.1) for row in rows]
    model.ambiguity(sets, by=broken)
    expected = np.linalg.solve(np.eye(2) - 0.9 * (rows + np.array([-0.1, 0.1])), [0, 1])
    assert model.solve().value(broken=[0, 1]) == pytest.approx(expected, abs=1e-5)


def tank(horizon):
    model = wd.Model("tank", horizon=horizon)
    level = model.state("level", domain=(-2, 10))
    inflow = model.control("inflow", bounds=(0, 2))
    use = model.disturbance("use", support=(0, 4))
    model.dynamics({level: level + inflow - use})
    model.subject_to(level >= 0)
    model.minimize(inflow)
    return model


def test_a_state_constraint_guards_against_the_set_of_each_stage():
    model = tank(horizon=3)
    ball = wd.WassersteinBall([1], radius=0.1, p=1)
    model.ambiguity([wd.Empirical([0, 3]), ball, wd.Empirical([1])], by=model.time)
    with pytest.warns(wd.WdrcWarning, match="no policy keeps the constraints"):
        solution = model.solve(grid={"level": 49})
    # Stage 1 needs a level of 4 - 2, so stage 0 needs 2 + 3 - 2.
    assert solution.value(level=[2.5, 3.5]).tolist() == [np.inf, pytest.approx(2.5, abs=1e-4)]


def test_the_feasible_set_follows_many_empirical_sets():
    most_used = [3, 1, 4, 2.5, 3, 1.5, 3.5, 2]
    model = tank(horizon=len(most_used) + 1)
    model.ambiguity([wd.Empirical([0, most]) for most in [*most_used, 1]], by=model.time)
    with pytest.warns(wd.WdrcWarning, match="no policy keeps the constraints"):
        solution = model.solve(grid={"level": 49})
    # The first level must cover the largest total by which the use can outrun the inflow.
    needed = np.cumsum(np.subtract(most_used, 2)).max()
    assert np.isfinite(solution.value(level=[needed - 0.1, needed + 0.1])).tolist() == [False, True]


def regulator(horizon, support=None):
    model = wd.Model("regulator", horizon=horizon, discount=0.95)
    x, u = model.state("x", domain=(-6, 6)), model.control("u")
    w = model.disturbance("w", support=support)
    model.dynamics({x: 0.9 * x + u + w})
    model.minimize(x**2 + u**2, terminal=x**2)
    return model


def test_riccati_by_stage_matches_the_grid(tmp_path):
    sets = [
        wd.WassersteinPenalty([-0.5, 1], penalty=6, p=2),
        wd.Empirical([0.2, 0.4, -1]),
        wd.WassersteinPenalty([0.5], penalty=2, p=2, metric=lambda a, b: 2 * abs(a - b)),
    ]
    model, boxed = regulator(3), regulator(3, support=(-4, 4))
    exact = model.with_ambiguity(sets, by=model.time).solve()
    gridded = boxed.with_ambiguity(sets, by=boxed.time).solve(grid={"x": 241, "u": [-6, 6]})
    assert exact.report.method == "riccati"
    assert exact.value(x=[-1, 0.5]) == pytest.approx(gridded.value(x=[-1, 0.5]), abs=5e-3)
    exact.save(tmp_path / "regulator.wdrc")
    loaded = wd.load(tmp_path / "regulator.wdrc")
    assert [loaded.stage(t).worst_case(x=1).multiplier for t in range(3)] == [6, 0, 2]
    charge = 6 * 0.1**2 + 0.95**2 * 2 * 0.3**2
    bound = wd.theory.penalty_certificate(exact, {"x": 1}, distance=[0.1, 0, 0.3])
    assert bound == pytest.approx(exact.value(x=1) + charge)
    with pytest.raises(wd.ModelError, match="t = 1"):
        wd.theory.penalty_certificate(exact, {"x": 1}, distance=0.1)


def test_riccati_gives_each_ball_its_best_multiplier():
    model, samples, radii = regulator(3), ([-0.5, 1], [0.3]), np.array([0.2, 0.6])

    def solved(first, last):
        return model.with_ambiguity([first, wd.Empirical([0, 1]), last], by=model.time)

    def bound(penalties):
        pairs = zip(samples, penalties, strict=True)
        sets = [wd.WassersteinPenalty(own, penalty=penalty, p=2) for own, penalty in pairs]
        return solved(*sets).solve().value(x=1) + (penalties * radii**2) @ [1, 0.95**2]

    balls = [wd.WassersteinBall(s, radius=r, p=2) for s, r in zip(samples, radii, strict=True)]
    solution = solved(*balls).solve(at={"x": 1})
    chosen = np.array([solution.stage(t).worst_case(x=1).multiplier for t in (0, 2)])
    assert solution.value(x=1) == pytest.approx(bound(chosen))
    for factors in [1.02, 1], [0.98, 1], [1, 1.02], [1, 0.98]:
        assert bound(chosen * factors) > solution.value(x=1)


def test_calibration_resizes_every_set_and_keeps_empirical_ones():
    model, _ = shop(horizon=3)
    data = [0, 1, 1, 2], [3, 4, 2]
    sets = [*(wd.WassersteinBall(own, radius=0, p=1) for own in data), wd.Empirical([1])]
    model.ambiguity(sets, by=model.time)
    chosen = wd.calibrate(model, at={"stock": 0}, candidates=[0.3], jobs=1)
    resized = [*(wd.WassersteinBall(own, radius=0.3, p=1) for own in data), sets[2]]
    expected = model.with_ambiguity(resized, by=model.time).solve().value(stock=0)
    assert chosen.model.solve().value(stock=0) == pytest.approx(expected)
    # Certain demands of 2, 4 and 1 cost just what is ordered.
    table = wd.study(model, {0: [2], 1: [4]}, at={"stock": 0}, candidates=[0], datasets=2, jobs=1)
    assert table.to_frame()["out_of_sample"].tolist() == pytest.approx([7, 7])


def test_a_value_without_a_set_is_named():
    model, stock = shop(horizon=2)
    model.ambiguity(mixed_sets(), by=stock + model.time)
    with pytest.raises(wd.ModelError, match=r"no ambiguity set at stock = 4, stage 1, .* is 5\."):
        model.solve()


def test_mistakes_in_by():
    model = regulator(2)
    x, u, w = (model._declared.blocks[k].symbols[0] for k in range(3))
    sets = [wd.Empirical([0]), wd.Empirical([1])]
    for given, by, message in [
        (sets, None, "need `by`"),
        (sets[0], model.time, "give a list"),
        ([], model.time, "empty"),
        ({"May": sets[0]}, model.time, "keys must be"),
        ([[0], [1]], model.time, "expected an ambiguity set"),
        (sets, "t", "must be one expression"),
        (sets, x > 0, "continuous state 'x'"),
        (sets, u, "control 'u'"),
        (sets, w, "disturbance 'w'"),
        (sets, sympy.Symbol("k"), "undeclared symbol"),
    ]:
        with pytest.raises(wd.ModelError, match=message):
            model.with_ambiguity(given, by).solve()
    with pytest.raises(wd.DataError, match="in the set for t = 1: "):
        model.with_ambiguity([sets[0], wd.Empirical([[1, 2]])], model.time).solve()


def test_pyomo_follows_sets_by_state():
    model = wd.Model("mixer", discount=0.5)
    x, u = model.state("x", domain=(0, 4)), model.control("u", bounds=(0, 2))
    w = model.disturbance("w", support=(0, 2))
    regime = model.markov_state("regime", [0, 1], [[0.5, 0.5], [0.2, 0.8]])
    model.dynamics({x: (x + u + w) / 2})
    model.minimize(abs(x + u - 2 * w - 1) + 0.1 * u)
    model.ambiguity([wd.WassersteinBall([0, 1], radius=0.2, p=1), wd.Empirical([1, 2])], by=regime)
    native, pyomo = (
        model.solve(grid={"x": 3}, backend=backend, tol=1e-5).value(x=2, regime=[0, 1])
        for backend in ("native", "pyomo")
    )
    assert pyomo == pytest.approx(native, abs=1e-4)


def test_a_state_that_has_stopped_needs_no_set():
    model = wd.Model("walk", discount=1)
    place = model.state("place", domain=(0, 3), integer=True)
    model.dynamics({place: place + model.disturbance("step", support=(-1, 1), integer=True)})
    model.stop(when=place >= 3, value=1)
    model.stop(when=place <= 0)
    model.maximize(0)
    doubtful = wd.TotalVariationBall([-1, 1], radius=0.1)
    model.ambiguity({1: wd.Empirical([-1, 1]), 2: doubtful}, by=place)
    expected = np.linalg.solve([[1, -0.5], [-0.6, 1]], [0, 0.4])
    assert model.solve().value(place=[1, 2]) == pytest.approx(expected, abs=1e-6)
