"""Which back end can solve a problem's Bellman step, and which serves it best."""

from __future__ import annotations

import sympy

from wdrc_dsl.compiler.functions import stage_lowering
from wdrc_dsl.errors import ModelError
from wdrc_dsl.language.problem import Problem
from wdrc_dsl.routes.grid.discretisation import Discretisation
from wdrc_dsl.routes.options import Options
from wdrc_dsl.routes.stage.step import BellmanStep

#: From so many continuous controls on, a solver is preferred to the native scan.
_MANY_CONTROLS = 4
#: The native back end refuses more continuous controls than this.
_MOST_NATIVE_CONTROLS = 6


def choose_backend(problem: Problem, options: Options, searching: bool = True) -> tuple[str, str]:
    """Return the back end and the reason. A fixed policy is not `searching` over controls."""
    not_native = _against_native(problem) if searching else None
    not_pyomo = against_pyomo(problem)
    if not_native and not_pyomo:
        raise ModelError(
            f"no back end solves '{problem.name}': {not_native}, and {not_pyomo}. With Empirical "
            "or a Wasserstein set, backend='pyomo' does."
        )
    has_integers = any(symbol.is_integer for symbol in problem.u)
    if options.backend != "auto":
        backend, reason = options.backend, f"The {options.backend} back end was asked for."
    elif options.solver:
        backend, reason = "pyomo", f"The solver {options.solver} was asked for."
    elif not searching:
        backend, reason = "native", "The policy is given, so no solver is needed for the controls."
    elif not_pyomo:
        backend, reason = "native", f"The native back end is needed, as {not_pyomo}."
    elif has_integers and not not_native:
        backend, reason = "native", "The integer controls are enumerated."
    else:
        backend, reason = _preferred_backend(problem, options)
    if backend == "native" and not_native:
        raise ModelError(f"{not_native}. Use backend='pyomo'.")
    if backend == "pyomo" and not_pyomo:
        raise ModelError(f"{not_pyomo}. Use backend='native'.")
    return backend, reason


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


def _preferred_backend(problem: Problem, options: Options) -> tuple[str, str]:
    """Return the back end that suits the problem's controls, and the reason."""
    continuous = _continuous_controls(problem)
    for constraint in problem.constraints:
        if constraint.equality and constraint.residual.has(*continuous):
            return "pyomo", f"A scan cannot meet the equality {constraint.source}."
    if len(continuous) >= _MANY_CONTROLS:
        return "pyomo", f"{len(continuous)} continuous controls are too many to scan."
    if not problem.coordinates:
        unbounded = _controls_without_range(problem, options)
        if unbounded:
            return "pyomo", f"The control '{unbounded[0]}' has no range to scan."
    return "native", "The controls are few enough to search directly."


def _continuous_controls(problem: Problem) -> list[sympy.Symbol]:
    return [symbol for symbol in problem.u if not symbol.is_integer]


def _controls_without_range(problem: Problem, options: Options) -> list[str]:
    """Return the open controls that neither a constraint nor the grid could bound."""
    return [
        control.name
        for control in problem.controls
        if any(end.is_infinite for end in control.lower + control.upper)
        and control.name not in options.grid
        and not any(c.residual.has(*control.symbols) for c in problem.constraints)
    ]


def _against_native(problem: Problem) -> str | None:
    """Return why the native back end cannot search the controls, if it cannot."""
    continuous = _continuous_controls(problem)
    if len(continuous) > _MOST_NATIVE_CONTROLS:
        return (
            f"the native back end searches at most {_MOST_NATIVE_CONTROLS} continuous controls, "
            f"not {len(continuous)}"
        )
    for constraint in problem.constraints:
        if not constraint.equality:
            continue
        used = [control for control in continuous if constraint.residual.has(control)]
        if not used:
            continue
        # The search meets an equality by solving it for its last continuous control.
        lower = stage_lowering(problem, 0)
        if lower.graph.affine(lower(constraint.residual), lower(used[-1])) is None:
            return f"the native back end cannot meet the nonlinear equality {constraint.source}"
    return None
