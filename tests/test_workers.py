"""Studies and calibrations give the same table on each of joblib's back ends."""

import warnings

import joblib
import pandas as pd
import pytest
import scipy.stats
from support import shipped, simple

import wdrc_dsl as wd

SETTINGS = {"at": {"x": 0.5}, "candidates": [0.01, 0.05], "grid": {"x": 5}}


def tables(jobs=None):
    # Plain pickle cannot send this metric, and 17 data sets need more than one batch.
    ball = wd.WassersteinBall([-0.1, 0, 0.05, 0.1], radius=0, p=1, metric=lambda a, b: abs(a - b))
    model, truth = simple(ambiguity=ball, horizon=2)[0], scipy.stats.uniform(-0.1, 0.2)
    study = wd.study(model, truth, datasets=17, test_size=8, jobs=jobs, **SETTINGS)
    calibration = wd.calibrate(model, folds=2, jobs=jobs, **SETTINGS)
    return pd.concat([study.to_frame(), calibration.to_frame()])


@pytest.fixture(scope="module")
def serial():
    return tables()


@pytest.mark.parametrize("backend", ["multiprocessing", "threading"])
def test_a_back_end_gives_the_serial_result(backend, serial):
    with joblib.parallel_config(backend=backend):
        pd.testing.assert_frame_equal(tables(jobs=2), serial, check_exact=True)


def test_threads_leave_the_warning_filters_as_they_were():
    model, at = shipped("cart"), {"position": 1, "velocity": 0}
    before = list(warnings.filters)
    with joblib.parallel_config(backend="threading"):
        wd.study(model, scipy.stats.norm(), at=at, candidates=[9], datasets=12, jobs=4)
    assert warnings.filters == before


@pytest.mark.parametrize("jobs", [0, "all"])
def test_a_bad_number_of_jobs_is_refused(jobs):
    with pytest.raises(wd.ModelError, match="jobs must be"):
        tables(jobs)
