"""Disturbances drawn from each kind of SciPy distribution, in simulations and in studies."""

import numpy as np
import pytest
from scipy import stats
from support import static

import wdrc_dsl as wd

needs_random_variables = pytest.mark.skipif(
    not hasattr(stats, "Normal"), reason="SciPy has random variables from version 1.15"
)

#: Laws of two entries that lie close to (0, 100).
NEAR_0_AND_100 = [
    pytest.param(lambda: stats.norm([0, 100], 1e-3), id="frozen"),
    pytest.param(lambda: stats.uniform(loc=[[0], [100]], scale=1e-3), id="column"),
    pytest.param(lambda: stats.binom([5, 100], [0, 1]), id="discrete"),
    pytest.param(lambda: stats.multivariate_normal([0, 100], 1e-6), id="multivariate"),
    pytest.param(lambda: stats.multinomial(100, [0, 1]), id="multinomial"),
    pytest.param(
        lambda: stats.Normal(mu=[0, 100], sigma=1e-3), id="variable", marks=needs_random_variables
    ),
]


def draws(law, size, paths, integer=False):
    model = static(lambda w: w.sum(), wd.Empirical(np.zeros((1, size))), size, integer=integer)
    return model.solve().simulate(paths=paths, noise=law, seed=0)["w"][:, 0]


def studied(truth, cost, size=None, **settings):
    """Return the sample average's row of a study of E[cost(w)]."""
    ball = wd.KLBall(np.zeros((2, size or 1)), radius=0)
    model = static(cost, ball, size, support=(-200, 200))
    return wd.study(model, truth, candidates=[0], datasets=2, **settings).to_frame().iloc[0]


@pytest.mark.parametrize("make", NEAR_0_AND_100)
@pytest.mark.parametrize("paths", [1, 2, 3])
def test_each_entry_has_its_own_parameters(make, paths):
    assert draws(make(), 2, paths).round().tolist() == [[0, 100]] * paths


@pytest.mark.parametrize("make", NEAR_0_AND_100)
def test_a_study_trains_and_tests_on_the_right_entries(make):
    row = studied(make(), lambda w: w[1] - 3 * w[0], 2, sizes=[2], test_size=2)
    assert [row["value"], row["out_of_sample"]] == pytest.approx([100, 100], abs=0.02)


@pytest.mark.parametrize(
    "law", [stats.norm(), stats.norm([0]), stats.norm([0, 0]), stats.multivariate_normal([0])]
)
def test_entries_are_independent(law):
    assert np.cov(draws(law, 2, 4000).T) == pytest.approx(np.eye(2), abs=0.08)


@pytest.mark.parametrize("paths", [1, 2, 4])
def test_a_random_matrix_fills_a_row_in_row_order(paths):
    law = stats.matrix_normal([[1, 2], [3, 4]], rowcov=1e-6)
    assert draws(law, 4, paths).round().tolist() == [[1, 2, 3, 4]] * paths


def test_the_quantiles_of_two_entries_are_paired_at_random():
    # E[w0 * w1] is 1 * 2 for independent entries. Quantiles in the same order would give 8 / 3.
    row = studied(stats.uniform(0, [2, 4]), lambda w: w[0] * w[1], 2)
    assert row["out_of_sample"] == pytest.approx(2, abs=0.04)


@pytest.mark.parametrize(
    "make",
    [
        stats.uniform,
        lambda: stats.uniform([0], [1]),
        pytest.param(lambda: stats.Uniform(a=0, b=1), marks=needs_random_variables),
    ],
)
def test_a_study_of_one_disturbance_tests_on_256_quantiles(make):
    # The midpoint rule on n cells misses the integral of w**2 by 1 / (12 n**2).
    found = studied(make(), lambda w: w**2)["out_of_sample"]
    assert found == pytest.approx(1 / 3 - 1 / (12 * 256**2), abs=1e-12)


@pytest.mark.parametrize(
    ("law", "message"),
    [
        (stats.norm([0, 1, 2]), r"has 3 entries, but the disturbance \(w\[0\], w\[1\]\) has 2"),
        (stats.norm(0, -1), "valid parameters"),
        (stats.gamma, "valid parameters"),
        (stats.norm([0, np.nan]), r"'w\[1\]' are not finite"),
        (stats.norm([0, 1]), r"'w\[0\]' is an integer"),
    ],
)
def test_a_distribution_that_does_not_fit_is_refused(law, message):
    with pytest.raises(wd.DataError, match=message):
        draws(law, 2, 3, integer=True)
