"""Save an answer with its problem and report, and read them back."""

from __future__ import annotations

import os
from collections.abc import Mapping
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import numpy as np

from wdrc_dsl.arrays import Floats
from wdrc_dsl.errors import DataError, WdrcError
from wdrc_dsl.files.archive import read_archive, write_archive
from wdrc_dsl.files.models import read_problem, write_problem
from wdrc_dsl.language.declaration import Declaration
from wdrc_dsl.language.freeze import freeze
from wdrc_dsl.language.problem import Problem
from wdrc_dsl.routes.answer import Answer, ExpressionPolicy, Report
from wdrc_dsl.routes.borrowed import Borrowed
from wdrc_dsl.routes.grid.answer import GridAnswer, Table
from wdrc_dsl.routes.grid.backends import make_step
from wdrc_dsl.routes.grid.discretisation import Discretisation
from wdrc_dsl.routes.options import Options
from wdrc_dsl.routes.riccati.answer import RiccatiAnswer
from wdrc_dsl.routes.riccati.game import Saddle
from wdrc_dsl.routes.riccati.structure import read_structure


def save_solution(path: str | os.PathLike[str], answer: Answer, report: Report, stage: int) -> None:
    """Write one file, atomically."""
    write_archive(Path(path), {"answer": _record(answer), "report": asdict(report), "stage": stage})


def load_solution(path: str | os.PathLike[str]) -> tuple[Declaration, Answer, Report, int]:
    """Return what a file holds."""
    try:
        content = read_archive(Path(path))
    except WdrcError:
        raise
    except Exception as error:
        raise _damaged(path, error) from error
    try:
        declared, answer = _answer(content["answer"])
        given = content["report"]
        report = Report(**given | {name: tuple(given[name]) for name in ("residuals", "notes")})
        return (
            declared,
            answer,
            report,
            range((answer.stage_count or 0) + 1).index(content["stage"]),
        )
    except Exception as error:
        raise _damaged(path, error) from error


def _damaged(path: object, error: Exception) -> DataError:
    if isinstance(error, PermissionError):
        return DataError(f"cannot read '{path}': {error.strerror}.")
    return DataError(
        f"'{path}' is truncated or damaged ({type(error).__name__}: {str(error)[:200]})."
    )


def _record(answer: Answer) -> dict[str, Any]:
    if isinstance(answer, RiccatiAnswer):
        return {
            "route": "riccati",
            "problem": write_problem(answer.problem, []),
            "first_time": answer.time(0),
            "saddles": [list(saddle) for saddle in answer.saddles],
            "last": answer.form.last,
            "penalty": answer.penalty,
            "fixed_policy": answer.form.gains is not None,
        }
    assert isinstance(answer, GridAnswer)
    future, policy = answer.tables[-1].future, answer.policy
    extras = [] if isinstance(future, np.ndarray) else [future]
    source: Any = None
    if isinstance(policy, ExpressionPolicy):
        extras, source = [*policy.expressions, *extras], "expressions"
    elif isinstance(policy, Answer):
        borrowed = (
            policy if isinstance(policy, Borrowed) else Borrowed(policy, answer.problem, None)
        )
        source = {"answer": _record(borrowed.answer), "held_stage": borrowed.held}
    return {
        "route": "grid",
        "problem": write_problem(answer.problem, extras),
        "grid": list(answer.settings()["grid"].items()),
        "backend": answer.grid.backend,
        "outside": answer.grid.outside,
        "first_time": answer.time(0),
        "values": np.array([table.values for table in answer.tables]),
        "controls": np.array([table.controls for table in answer.tables]),
        "future": future if isinstance(future, np.ndarray) else None,
        "policy": source,
    }


def _answer(record: Mapping[str, Any]) -> tuple[Declaration, Answer]:
    declared, extras = read_problem(record["problem"])
    reader = {"riccati": _riccati, "grid": _grid}[record["route"]]
    return declared, reader(freeze(declared), extras, record)


def _riccati(problem: Problem, extras: list[Any], record: Mapping[str, Any]) -> Answer:
    n, m, d, first = len(problem.x), len(problem.u), len(problem.w), int(record["first_time"])
    shapes = (n + 1, n + 1), (m, n + 1), (d, n + m + d + 1)
    saddles = tuple(Saddle(*map(_shaped, parts, shapes)) for parts in record["saddles"])
    last = None if record["last"] is None else _shaped(record["last"], shapes[0])
    times = None if last is None else range(first, first + len(saddles))
    gains = tuple(saddle.gain for saddle in saddles) if record["fixed_policy"] else None
    form = replace(read_structure(problem, times, None, 0 * problem.time), last=last, gains=gains)
    return RiccatiAnswer(form, (saddles[0], *saddles[1:]), float(record["penalty"]))


def _grid(problem: Problem, extras: list[Any], record: Mapping[str, Any]) -> Answer:
    # A solver's name could start a program, so a file never supplies one.
    chosen = Options(backend=record["backend"], outside=record["outside"])
    grid = Discretisation(problem, dict(record["grid"]), chosen.backend, None, chosen.outside)
    size, count = grid.mesh.size, len(record["values"])
    values = _shaped(record["values"], (count, size))
    controls = _shaped(record["controls"], (count, size, len(problem.u)))
    futures = [
        *values[1:],
        extras[-1] if record["future"] is None else _shaped(record["future"], (size,)),
    ]
    times = range(int(record["first_time"]), int(record["first_time"]) + count)
    policy = record["policy"]
    if policy == "expressions":
        policy = ExpressionPolicy(problem, tuple(extras[: len(problem.u)]))
    elif policy is not None:
        policy = Borrowed(_answer(policy["answer"])[1], problem, policy["held_stage"])
    tables = tuple(map(Table, times, values, controls, futures))
    return GridAnswer(grid, (tables[0], *tables[1:]), make_step, policy)


def _shaped(array: Floats, shape: tuple[int, ...]) -> Floats:
    """The kernels trust array sizes, so each is checked against the model."""
    if array.shape != shape:
        raise ValueError(f"an array has shape {array.shape}, not {shape}")
    return array
