"""`quadrature` against classical rules and exact moments."""

import numpy as np
import pytest
from scipy import special, stats
from support import static

import wdrc_dsl as wd

needs_variables = pytest.mark.skipif(not hasattr(stats, "Binomial"), reason="needs a newer SciPy")


def rule(distribution, nodes=7):
    samples, weights = wd.quadrature(distribution, nodes=nodes)
    return samples[:, 0], weights


@pytest.mark.parametrize("nodes", [1, 7, 60])
@pytest.mark.parametrize(
    ("distribution", "classical"),
    [
        (stats.norm(), special.roots_hermitenorm),
        (stats.uniform(-1, 2), special.roots_legendre),
        (stats.gamma(0.3), lambda n: special.roots_genlaguerre(n, -0.7)),
        (stats.beta(0.5, 3, -1, 2), lambda n: special.roots_jacobi(n, 2, -0.5)),
    ],
)
def test_classical_rules(distribution, classical, nodes):
    values, weights = rule(distribution, nodes)
    expected, masses = classical(nodes)
    assert values == pytest.approx(expected, rel=1e-8, abs=1e-9)
    assert weights == pytest.approx(masses / masses.sum(), rel=1e-6, abs=0)


@pytest.mark.parametrize(
    ("distribution", "moment"),
    [
        (stats.lognorm(0.8), lambda k: np.exp(0.32 * k**2)),
        (stats.pareto(12), lambda k: 12 / (12 - k)),
        (stats.weibull_min(0.7), lambda k: special.gamma(1 + k / 0.7)),
        (stats.triang(0.3), lambda k: 2 * (1 - 0.3 ** (k + 1)) / (0.7 * (k + 1) * (k + 2))),
    ],
)
def test_moments_are_exact(distribution, moment):
    values, weights = rule(distribution, 5)
    low, high = distribution.support()
    assert low < values.min() and values.max() < high
    for degree in range(10):
        assert weights @ values**degree == pytest.approx(moment(degree), rel=1e-9)


@pytest.mark.parametrize(("centre", "scale"), [(1e6, 1), (0, 1e-12), (-3e15, 1e14)])
def test_units_do_not_matter(centre, scale):
    values, _ = rule(stats.norm(centre, scale))
    assert (values - centre) / scale == pytest.approx(special.roots_hermitenorm(7)[0], abs=1e-7)


def test_a_density_with_jumps():
    counts, edges = np.histogram(np.random.default_rng(0).normal(size=500), 40)
    values, weights = rule(stats.rv_histogram((counts, edges), density=False))
    moment = counts / 500 @ (np.diff(edges**13) / (13 * np.diff(edges)))
    assert weights @ values**12 == pytest.approx(moment, rel=1e-9)


def test_heavy_tails_warn():
    with pytest.warns(wd.WdrcWarning, match="infinite from degree 3.*nodes=1"):
        values, weights = rule(stats.pareto(3))
    assert weights @ values == pytest.approx(1.5) and values.min() > 1
    with pytest.warns(wd.WdrcWarning, match="too heavy for a mean"):
        values, weights = rule(stats.cauchy(), 15)
    assert weights @ (1 / (1 + values**2)) == pytest.approx(0.5)


def test_discrete_distributions_keep_their_values():
    values, weights = rule(stats.binom(60, 0.5, loc=0.1))
    assert values == pytest.approx(np.arange(61) + 0.1)
    assert weights == pytest.approx(special.comb(60, np.arange(61)) / 2.0**60)
    values, weights = rule(stats.poisson(10))
    assert len(values) < 45 and weights @ values == pytest.approx(10, abs=1e-9)
    values, weights = rule(stats.skellam(3, 5))
    assert weights @ values == pytest.approx(-2, abs=1e-9)
    listed = stats.rv_discrete(values=([0.5, 2, 7], [0.25, 0, 0.75]))
    assert np.array(rule(listed)).tolist() == [[0.5, 7], [0.25, 0.75]]
    assert rule(listed(loc=1))[0].tolist() == [1.5, 8]


@needs_variables
def test_newer_random_variables():
    assert rule(stats.Normal(mu=1, sigma=2), 2)[0] == pytest.approx([-1, 3])
    assert rule(stats.Binomial(n=2, p=0.5))[1] == pytest.approx([0.25, 0.5, 0.25])
    mixture = stats.Mixture([stats.Normal(), stats.Normal(mu=50)], weights=[0.75, 0.25])
    values, weights = rule(mixture, 3)
    assert weights @ values**2 == pytest.approx(1 + 0.25 * 50**2)


def test_several_distributions_go_into_a_set():
    samples, weights = wd.quadrature(stats.uniform(0, 1), stats.bernoulli(0.25), nodes=3)
    assert samples.shape == (6, 2)
    model = static(lambda w: w[0] ** 4 * w[1], wd.Empirical(samples, weights), size=2)
    assert model.solve().value() == pytest.approx(0.25 / 5)


@pytest.mark.parametrize(
    ("arguments", "nodes", "message"),
    [
        ((), 7, "needs a distribution"),
        ((stats.norm(),), 0, "nodes must be an integer"),
        ((stats.norm(),), 2.5, "nodes must be an integer"),
        ((stats.norm(), 5), 7, "distribution 2 must be.*nodes=n"),
        ((stats.multivariate_normal([0, 0]),), 7, "of one variable"),
        ((stats.gamma,), 7, "needs its parameters"),
        ((stats.norm(0, -1),), 7, "invalid parameters"),
        ((stats.norm([0, 1]),), 7, "arrays as parameters"),
        ((stats.geom(1e-7),), 7, "too many values"),
        ((stats.norm(),) * 9, 7, "combinations"),
    ],
)
def test_bad_input(arguments, nodes, message):
    with pytest.raises(wd.DataError, match=message):
        wd.quadrature(*arguments, nodes=nodes)
