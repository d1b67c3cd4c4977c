"""Which back end can solve a problem's Bellman step, and which serves it best."""

from __future__ import annotations

from wdrc_dsl.compiler.functions import stage_lowering
from wdrc_dsl.errors import ModelError
from wdrc_dsl.language.problem import Problem
from wdrc_dsl.routes.grid.discretisation import Discretisation
from wdrc_dsl.routes.options import Options
from wdrc_dsl.routes.stage.step import BellmanStep

_MANY_CONTROLS = 4
_MOST_NATIVE_CONTROLS = 6


def choose_backend(problem: Problem, options: Options, searching: bool = True) -> tuple[str, str]:
    """Return the back end and the reason. A fixed policy is not `searching` over controls."""
    continuous = [symbol for symbol in problem.u if not symbol.is_integer]
    equalities = [c for c in problem.constraints if c.equality and c.residual.has(*continuous)]
    not_native = _against_native(problem) if searching else None
    not_pyomo = against_pyomo(problem)
    backend, why = options.backend, f"The {options.backend} back end was asked for."
    if backend == "auto":
        backend, why = "native", "The controls are few enough to search directly."
        integers = len(continuous) < len(problem.u)
        if options.solver:
            backend, why = "pyomo", f"The solver {options.solver} was asked for."
        elif not searching or not_pyomo or (integers and not not_native):
            why = "Only the native back end covers all of this model."
        elif equalities:
            backend, why = "pyomo", f"A scan cannot meet the equality {equalities[0].source}."
        elif len(continuous) >= _MANY_CONTROLS:
            backend, why = "pyomo", f"{len(continuous)} continuous controls are too many to scan."
        elif not problem.coordinates and (loose := _without_range(problem, options)):
            backend, why = "pyomo", f"The control '{loose[0]}' has no range to scan."
    if not_native and not_pyomo:
        raise ModelError(
            f"no back end solves '{problem.name}': {not_native}, and {not_pyomo}. With Empirical "
            "or a Wasserstein set, backend='pyomo' does."
        )
    refusal, other = (not_native, "pyomo") if backend == "native" else (not_pyomo, "native")
    if refusal:
        raise ModelError(f"{refusal}. Use backend='{other}'.")
    return backend, why


def make_step(grid: Discretisation, neighbours: bool = False) -> BellmanStep:
    """Return the Bellman step of the grid's back end, importing no more than it needs."""
    if grid.backend == "pyomo":
        from wdrc_dsl.routes.grid.pyomo.step import PyomoStep

        return PyomoStep(grid.program, grid.solver, neighbours)
    from wdrc_dsl.routes.grid.native.step import NativeStep

    return NativeStep(grid.program, neighbours)


def against_pyomo(problem: Problem) -> str | None:
    """Return why the problem has no Pyomo program, if it has none."""
    if problem.noise.nominal or problem.noise.transports:
        return None
    return f"there is no Pyomo program for {type(problem.ambiguity).__name__}"


def _without_range(problem: Problem, options: Options) -> list[str]:
    """Return the open controls that neither a constraint nor the grid could bound."""
    return [
        control.name
        for control in problem.controls
        if any(end.is_infinite for end in control.lower + control.upper)
        and control.name not in options.grid
        and not any(c.residual.has(*control.symbols) for c in problem.constraints)
    ]


def _against_native(problem: Problem) -> str | None:
    continuous = [symbol for symbol in problem.u if not symbol.is_integer]
    if len(continuous) > _MOST_NATIVE_CONTROLS:
        return (
            f"the native back end searches at most {_MOST_NATIVE_CONTROLS} continuous controls, "
            f"not {len(continuous)}"
        )
    for constraint in problem.constraints:
        used = [u for u in continuous if constraint.equality and constraint.residual.has(u)]
        if not used:
            continue
        lower = stage_lowering(problem, 0)
        if lower.graph.affine(lower(constraint.residual), lower(used[-1])) is None:
            return f"the native back end cannot meet the nonlinear equality {constraint.source}"
    return None
