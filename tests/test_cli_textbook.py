"""The command line on models with recourse, stops, averages and several sets."""

import json

import pytest
from support import ROOT

from wdrc_dsl.cli import main

AVERAGE = """
import wdrc_dsl as wd
model = wd.Model("regulator", average=True)
x, u, w = model.state("x"), model.control("u"), model.disturbance("w")
model.dynamics({x: x + u + w})
model.minimize(x**2 + u**2)
model.ambiguity(wd.Empirical([-1, 1]))
"""


def solved(capsys, path, *arguments):
    assert main(["solve", str(path), "--json", *arguments]) == 0
    return json.loads(capsys.readouterr().out)


def test_the_recourse_is_given_at_the_worst_case(capsys):
    record = solved(capsys, ROOT / "models/job_search.py")
    assert list(record) == ["model", "report", "table"]
    worst = record["table"][0]["worst_case"]
    assert worst["recourse"]["accept"] == [int(offer > 45) for (offer,) in worst["atoms"]]


def test_a_stopped_state_has_no_policy(capsys):
    (row,) = solved(capsys, ROOT / "models/american_put.py", "--at", "price=80")["table"]
    assert (row["value"], row["policy"], row["worst_case"]) == (0, None, None)


def test_the_average_is_printed(tmp_path, capsys):
    path = tmp_path / "regulator.py"
    path.write_text(AVERAGE)
    assert solved(capsys, path)["average"] == pytest.approx((1 + 5**0.5) / 2)
    assert main(["solve", str(path)]) == 0
    assert "Long-run average: 1.61803" in capsys.readouterr().out


def test_one_sample_file_cannot_replace_several_sets(capsys):
    model, samples = ROOT / "models/seasonal_reservoir.py", ROOT / "models/nile.csv"
    assert main(["explain", str(model), "--samples", str(samples)]) == 1
    assert "set for each value of month" in capsys.readouterr().err
