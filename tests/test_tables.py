"""Look-ups in tables, against dynamic programming written out in plain Python."""

import itertools
import pickle

import numpy as np
import pyomo.environ as pyo
import pytest
import sympy
from numpy.testing import assert_allclose
from sympy import Max, Piecewise

import wdrc_dsl as wd
from wdrc_dsl.compiler.graph import Graph
from wdrc_dsl.language.symbols import ModelSymbol

BACKENDS = ["native", "pyomo"]
RANDOM = np.random.default_rng(0)
WEAR, TARIFF, FEE = RANDOM.uniform(0, 3, (4, 3)), RANDOM.uniform(1, 2, (2, 2)), [0, 2.5, 1]
NEXT, CHAIN = RANDOM.integers(0, 4, (4, 3)), np.array([[0.7, 0.3], [0.4, 0.6]])
SALVAGE, SHOCKS, STAGES = [3, 1, 4, 1.5], [0, 2, 2, 1], 3


def machine():
    """Return a model with look-ups by the time, a state, a chain, a control and a disturbance."""
    model = wd.Model("machine", horizon=STAGES)
    x = model.state("x", domain=(0, 3), integer=True)
    season = model.markov_state("season", [0, 1], CHAIN)
    u = model.control("u", bounds=(0, model.parameter("most", [2, 1, 2])[model.time]), integer=True)
    w = model.disturbance("w", support=(0, 2), integer=True)
    wear, tariff = model.parameter("wear", WEAR), model.parameter("tariff", TARIFF)
    model.dynamics({x: model.parameter("next", NEXT)[x, w]})
    cost = wear[x][u] * tariff[season, model.time % 2] + model.parameter("fee", FEE)[w]
    model.minimize(cost, terminal=model.parameter("salvage", SALVAGE)[x])
    model.ambiguity(wd.Empirical(SHOCKS))
    return model


def machine_values(wear=WEAR, times=range(STAGES)):
    values = np.column_stack([SALVAGE, SALVAGE])
    for t in reversed(times):
        later, values = values @ CHAIN.T, np.zeros((4, 2))
        for x, s in np.ndindex(4, 2):
            uncertain = np.mean([FEE[w] + later[NEXT[x, w], s] for w in SHOCKS])
            values[x, s] = uncertain + wear[x, : [2, 1, 2][t] + 1].min() * TARIFF[s, t % 2]
    return values


def values_of(solution):
    return solution.value(x=np.arange(4)[:, None], season=[0, 1])


def test_every_kind_of_index():
    assert_allclose(values_of(machine().solve()), machine_values())


def test_every_kind_of_index_in_a_mixed_integer_program():
    last_step = machine_values(times=[STAGES - 1])
    model = machine()
    solution = model.bellman(model._problem.terminal, backend="pyomo")
    assert_allclose(values_of(solution), last_step)
    assert "HiGHS" in solution.report.notes[0]


def test_look_ups_follow_new_values_and_survive_saving_and_pickling(tmp_path):
    model = machine()
    model.solve().save(tmp_path / "machine.wdrc")
    for copy in model, wd.load(tmp_path / "machine.wdrc").model, pickle.loads(pickle.dumps(model)):
        changed = copy.with_parameters(wear=WEAR[::-1])
        assert_allclose(values_of(changed.solve()), machine_values(WEAR[::-1]))
        assert repr(copy) == repr(model)


def test_look_ups_print_as_they_were_written():
    assert "tariff[season, Mod(t, 2)]*wear[x, u]" in repr(machine())
    assert r"{\mathrm{wear}}_{x, u}" in machine().to_latex()


def test_any_mix_of_numbers_slices_and_expressions_agrees_with_numpy():
    model = wd.Model("mixes", horizon=2)
    table, t = model.parameter("P", WEAR), model.time
    keys = [
        lambda P, i: P[i], lambda P, i: P[i, -1], lambda P, i: P[2, i], lambda P, i: P[2][i],
        lambda P, i: P[:, i], lambda P, i: P[:, i][i + 2], lambda P, i: P[i, 1:][i],
        lambda P, i: P.T[i][3], lambda P, i: (2 * P + 1)[i, i], lambda P, i: P[1:, 0][i],
        lambda P, i: P[[i, i + 1], 0], lambda P, i: P[:2, [i, 2]], lambda P, i: P.sum(axis=1)[i],
    ]  # fmt: skip
    numbers = dict(zip(np.asarray(table).flat, WEAR.flat, strict=True))
    for key, i in itertools.product(keys, (0, 1)):
        value = np.vectorize(lambda entry, i=i: float(entry.subs(t, i).xreplace(numbers)))
        assert_allclose(value(np.asarray(key(table, t))), key(WEAR, i))


@pytest.mark.parametrize("backend", BACKENDS)
def test_look_ups_in_conditions_and_in_the_slopes_of_constraints(backend):
    model = wd.Model("limits", horizon=3)
    x, u = model.state("x", domain=(0, 5), integer=True), model.control("u", bounds=(0, 9))
    cap = model.parameter("cap", [1, 2, 4])[model.time]
    model.dynamics({x: x})
    model.subject_to(cap * u <= 2)
    model.minimize(Piecewise((10, x > cap), (0, True)) - u)
    expected = np.array([0, 0, 10, 20, 20, 30]) - (2 + 1 + 0.5)
    assert_allclose(model.solve(backend=backend).value(x=range(6)), expected, atol=1e-6)


def test_a_riccati_model_with_a_matrix_of_targets_matches_least_squares():
    targets, gains = RANDOM.normal(size=(4, 2)), [1, 2, 0.5]
    model = wd.Model("tracking", horizon=3)
    x, u = model.state("x", 2), model.control("u", 2)
    error = x - model.parameter("target", targets)[model.time]
    model.dynamics({x: x + model.parameter("gain", gains)[model.time] * u})
    model.minimize(error @ error + u @ u, terminal=error @ error)
    solution = model.solve()
    rows = np.vstack([np.tri(4, 3, -1) * gains, np.eye(3)])
    _, residuals, *_ = np.linalg.lstsq(rows, np.vstack([targets, np.zeros((3, 2))]))
    assert solution.report.method == "riccati"
    assert solution.value(x=[0, 0]) == pytest.approx(residuals.sum())


@pytest.mark.parametrize("backend", BACKENDS)
def test_a_vector_of_variables_can_be_indexed(backend):
    model = wd.Model("turns", horizon=2)
    u = model.control("u", 2, bounds=([1, 3], [5, 5]))
    model.minimize(u[model.time])
    assert model.solve(backend=backend).value() == pytest.approx(4)


def test_look_ups_in_a_policy_a_metric_and_a_range():
    model = wd.Model("elsewhere", horizon=2)
    rule, place = model.parameter("rule", [0.25, 0.5]), model.parameter("place", [0, 1, 5])
    u = model.control("u", bounds=(0, 1))
    top = model.parameter("tops", [7, 2])[model.parameter("k", 1)]
    w = model.disturbance("w", support=(0, top), integer=True)
    model.minimize(u + w)
    ball = wd.WassersteinBall([0], radius=2, p=1, metric=lambda a, b: abs(place[a] - place[b]))
    model.ambiguity(ball)
    # All the mass moves to 1 at the cost 1, and a quarter of it on to 2 with the rest.
    assert model.evaluate({u: rule[model.time]}).value() == pytest.approx(0.75 + 2 * 1.25)
    with pytest.raises(wd.ModelError, match=r"'rule' has 2 entries, but its index is 2 at t = 1"):
        model.evaluate({u: rule[model.time + 1]})
    with pytest.raises(wd.ModelError, match=r"'tops' has 2 entries, but its index is 2"):
        model.with_parameters(k=2).solve()


def test_an_exported_look_up_follows_its_params():
    model = wd.Model("export", horizon=1)
    x, u = model.state("x", domain=(0, 2), integer=True), model.control("u", bounds=(1, 1))
    model.dynamics({x: x})
    model.minimize(model.parameter("p", [3, 4, 5])[x] * u)
    program = model.to_pyomo({"x": 1})
    solver = pyo.SolverFactory("appsi_highs")
    solver.solve(program)
    assert pyo.value(program.objective) == pytest.approx(4)
    program.x.set_value(2)
    program.p[2] = 9
    solver.solve(program)
    assert pyo.value(program.objective) == pytest.approx(9)


def small(cost, terminal=None, bound=None):
    model = wd.Model("small", horizon=3)
    x, p = model.state("x", domain=(0, 2), integer=True), model.parameter("p", [1, 2])
    u = model.control("u", bounds=(0, 1 if bound is None else bound(p, x)))
    model.dynamics({x: x})
    model.minimize(u + cost(p, model.time, x), terminal and terminal(p, model.time, x))
    return model


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize(
    ("parts", "message"),
    [
        ([lambda p, t, x: p[t]], "'p' has 2 entries, and the horizon 3 stages"),
        ([lambda p, t, x: p[t - 1]], "'p' has 2 entries, but its index is -1 at t = 0"),
        ([lambda p, t, x: p[t / 2]], "is 0.5 at t = 1. An index must be a whole number"),
        ([lambda p, t, x: Max(p[x], 0)], "'p' has 2 entries, but its index is 2 at x = 2"),
        ([lambda p, t, x: Piecewise((1, p[x] > 0), (0, True))], "index is 2 at x = 2"),
        ([lambda p, t, x: 0, lambda p, t, x: p[t - 1]], "is 2 at t = 3, in the terminal"),
        ([lambda p, t, x: 0, lambda p, t, x: p[x]], "'p' has 2 entries, but its index is 2"),
        ([lambda p, t, x: 0, None, lambda p, x: p[x]], "index is 2 at x = 2"),
    ],
)
def test_an_index_without_an_entry_is_an_error(parts, message, backend):
    with pytest.raises(wd.ModelError, match=message):
        small(*parts).solve(backend=backend)


def test_errors_name_the_axis_of_a_matrix_and_a_constant_index():
    model = wd.Model("matrix", horizon=1)
    table, u = model.parameter("P", WEAR), model.control("u", bounds=(0, 3), integer=True)
    model.minimize(table[model.time, u])
    with pytest.raises(wd.ModelError, match=r"'P' has 3 columns, but its index is 3 at .*u = 3"):
        model.solve()
    with pytest.raises(IndexError, match="'P' has no entry at 4"):
        table[4, u]
    with pytest.raises(wd.ModelError, match="declare the list as a parameter"):
        [1, 2][u]


@pytest.mark.parametrize("backend", BACKENDS)
def test_a_branch_that_is_not_taken_does_not_raise(backend):
    def cost(p, t, x):
        by_time = Piecewise((p[t - 1], t > 0), (10, True))
        return by_time + Piecewise((p[x], (x < 2) & (p[x] > 0)), (100, True))

    assert_allclose(small(cost).solve(backend=backend).value(x=[0, 1, 2]), [16, 19, 313], atol=1e-7)


def storage(horizon, bounded):
    model = wd.Model("storage", horizon=horizon)
    x, u = model.state("x", domain=(-1, 1)), model.control("u", bounds=(-1, 1) if bounded else None)
    target = model.parameter("p", np.sin(np.arange(horizon)))[model.time]
    model.dynamics({x: u})
    model.minimize((u - target) ** 2 + x**2)
    return model


@pytest.mark.parametrize("bounded", [True, False], ids=["grid", "riccati"])
def test_work_grows_as_the_horizon_does(bounded, monkeypatch):
    """Whatever lists a table's entries hashes their symbols, and lowering makes nodes."""
    counts = []

    def counting(function):
        def counted(*arguments, **options):
            counts[-1] += 1
            return function(*arguments, **options)

        return counted

    monkeypatch.setattr(ModelSymbol, "__hash__", counting(sympy.Symbol.__hash__))
    monkeypatch.setattr(Graph, "_intern", counting(Graph._intern))
    for horizon in 40, 200:
        counts.append(0)
        model = storage(horizon, bounded)
        solution = model.solve(grid={"x": 5}) if bounded else model.solve()
        model.explain()
        solution.simulate({"x": 0}, paths=2).to_frame()
    assert counts[1] < 5.5 * counts[0]


def test_one_tape_serves_all_stages(monkeypatch):
    from wdrc_dsl.routes.grid.native import program

    tapes, write_tape = [], program.write_tape
    monkeypatch.setattr(program, "write_tape", lambda *a: tapes.append(a) or write_tape(*a))
    solution = storage(30, bounded=True).solve(grid={"x": 201})
    targets = np.sin(np.arange(30))
    assert solution.value(x=0) == pytest.approx(targets[:-1] @ targets[:-1] / 2, abs=2e-3)
    assert len(tapes) <= 2  # The last stage has its own, which holds the terminal term.
