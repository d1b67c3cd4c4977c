"""What each subcommand does."""

from __future__ import annotations

import json
import math
import textwrap
from argparse import Namespace
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from wdrc_dsl.arrays import Floats
from wdrc_dsl.cli.loading import load_model
from wdrc_dsl.display.summary import policy_table, sample_points
from wdrc_dsl.errors import DataError, ModelError
from wdrc_dsl.files.atomic import replacing
from wdrc_dsl.files.examples import copy_example, shipped_models
from wdrc_dsl.files.samples import read_for
from wdrc_dsl.language.problem import by_name, describe
from wdrc_dsl.language.resolution import sample_layout
from wdrc_dsl.language.states import read_state
from wdrc_dsl.model import Model
from wdrc_dsl.solution import Solution
from wdrc_dsl.tables import text_table

_FORMATS = (".lp", ".mps", ".nl")


def solve(options: Namespace) -> int:
    """Solve a model file, and print the result."""
    model, route, at = _model(options), _route(options), dict(options.at) or None
    solution = model.solve(tol=options.tol, max_iterations=options.max_iterations, at=at, **route)
    answer = solution._answer
    points = read_state(answer.problem, at, answer.box)[None] if at else sample_points(answer)
    if options.json:
        print(json.dumps(_plain(_record(solution, points)), indent=2))
    else:
        print(model.explain(**route), _text(solution, points), sep="\n")
    if options.output:
        solution.save(options.output)
    if options.plot:
        _draw(solution, Path(options.plot))
    return 0 if solution.report.converged else 3


def explain(options: Namespace) -> int:
    """Print the route for a model file."""
    print(_model(options).explain(**_route(options)))
    return 0


def export(options: Namespace) -> int:
    """Write the Bellman step of a model file, with the optimal value as the next one."""
    model, grid, path = _model(options), dict(options.grid), Path(options.output)
    if path.suffix not in _FORMATS:
        raise ModelError(f"cannot write '{path}': its name must end in one of {_FORMATS}.")
    problem, value = model._problem, options.value
    read_state(problem, dict(options.at))
    if value is None and problem.horizon == 1:
        value = problem.terminal
    elif value is None:
        solution = model.solve(grid=grid)
        value = solution if problem.horizon is None else solution.stage(1)
    program = model.to_pyomo(dict(options.at), value, grid=grid)
    with replacing(path) as scratch:
        try:
            program.write(str(scratch), io_options={"symbolic_solver_labels": path.suffix != ".nl"})
        except (ValueError, RuntimeError) as error:
            advice = "" if path.suffix == ".nl" else " A nonlinear step needs an .nl file."
            raise ModelError(f"cannot write '{path}': {str(error)[:200]}.{advice}") from None
    print(f"Wrote {path}")
    return 0


def example(options: Namespace) -> int:
    """Copy an example into the current folder, or list them."""
    if options.name is None:
        print(*shipped_models(), sep="\n")
    else:
        copies = copy_example(options.name, Path())
        print(f"Copied {', '.join(map(str, copies))}. Now run: wdrc solve {copies[0]}")
    return 0


def _model(options: Namespace) -> Model:
    for output in filter(None, (getattr(options, name, None) for name in ("output", "plot"))):
        for source in filter(None, (options.file, options.samples)):
            if Path(output).resolve() == Path(source).resolve():
                raise DataError(f"writing '{output}' would overwrite an input. Name another file.")
    model = load_model(options.file).with_parameters(**dict(options.set))
    ambiguity = model._declared.ambiguity
    if options.samples is None:
        return model
    if ambiguity is None:
        raise ModelError(f"'{model.name}' has no ambiguity set to hold the samples.")
    samples = read_for(options.samples, sample_layout(model._declared.disturbances))
    return model.with_ambiguity(ambiguity._with(samples))


def _draw(solution: Solution, path: Path) -> None:
    import matplotlib

    matplotlib.use("Agg")
    figure = np.ravel(solution.plot())[0].figure
    kind, kinds = path.suffix[1:].lower() or "png", figure.canvas.get_supported_filetypes()
    if kind not in kinds:
        raise DataError(f"cannot draw '{path}': use one of the endings {', '.join(kinds)}.")
    with replacing(path) as scratch:
        figure.savefig(scratch, format=kind, dpi=120)


def _route(options: Namespace) -> dict[str, Any]:
    chosen = {name: getattr(options, name) for name in ("method", "backend", "solver", "outside")}
    return chosen | {"grid": dict(options.grid)}


def _named(solution: Solution, point: Floats) -> dict[str, Floats]:
    problem = solution._answer.problem
    return dict(by_name(problem.states + problem.chains, point))


def _text(solution: Solution, points: Floats) -> str:
    answer = solution._answer
    header, rows = policy_table(answer, 0, points)
    parts = ["Report:", textwrap.indent(str(solution.report), "  "), "", text_table(rows, header)]
    viable = points[np.isfinite(answer.values(points, 0))]
    if answer.problem.w and len(viable):
        point = viable[len(viable) // 2]
        where = describe(answer.problem.coordinates, point)
        parts += ["", f"At {where}:"] if 0 < len(point) <= 6 else ["", "In the middle row:"]
        parts.append(str(solution.worst_case(_named(solution, point))))
    return "\n".join(parts)


def _record(solution: Solution, points: Floats) -> dict[str, Any]:
    table = []
    for point in points:
        state = _named(solution, point)
        row = {"state": state, "value": solution.value(state), "policy": None, "worst_case": None}
        if math.isfinite(row["value"]):
            worst = solution.worst_case(state)
            row["policy"] = solution.policy(state)
            row["worst_case"] = {n: getattr(worst, n) for n in ("atoms", "weights", "multiplier")}
        table.append(row)
    return {
        "model": solution._answer.problem.name,
        "report": asdict(solution.report),
        "table": table,
    }


def _plain(value: Any) -> Any:
    """Return a value that strict JSON can hold, with null for infinity."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, dict):
        return {name: _plain(entry) for name, entry in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(entry) for entry in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
