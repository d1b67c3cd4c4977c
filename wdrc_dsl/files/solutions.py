"""Save an answer with its problem and report, and read them back."""

from __future__ import annotations

import os
from collections.abc import Mapping
from dataclasses import asdict
from pathlib import Path
from typing import Any

from wdrc_dsl.errors import DataError, WdrcError
from wdrc_dsl.files.archive import read_archive, write_archive
from wdrc_dsl.files.models import read_problem, write_problem
from wdrc_dsl.language.declaration import Declaration
from wdrc_dsl.language.freeze import freeze
from wdrc_dsl.routes.answer import Answer, Record
from wdrc_dsl.routes.registry import ROUTES
from wdrc_dsl.routes.report import Report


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
    route, fields, expressions = answer.record(_record)
    return {"route": route, "problem": write_problem(answer.problem, expressions), **fields}


def _answer(data: Mapping[str, Any]) -> tuple[Declaration, Answer]:
    declared, expressions = read_problem(data["problem"])
    route = {route.name: route for route in ROUTES}[data["route"]]
    record = Record(route.name, data, expressions)
    return declared, route.restore(freeze(declared), record, lambda inner: _answer(inner)[1])
