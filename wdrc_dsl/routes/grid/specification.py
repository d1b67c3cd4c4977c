"""Read the `grid` option: what the user asked for, entry by entry."""

from __future__ import annotations

import numbers
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import sympy

from wdrc_dsl.arrays import Floats
from wdrc_dsl.errors import ModelError, SolveError
from wdrc_dsl.language.problem import Problem, Variable

#: A node count, an array of nodes, or None for the default. Two nodes give just a range.
Request = int | Floats | None


def read_grid(problem: Problem, grid: Mapping[str, Any]) -> dict[sympy.Symbol, Request]:
    """Return the request for each entry of the states, controls and disturbances."""
    variables = {v.name: v for v in problem.states + problem.controls + problem.disturbances}
    requests: dict[sympy.Symbol, Request] = dict.fromkeys(problem.x + problem.u + problem.w)
    for name, given in grid.items():
        if name not in variables:
            raise ModelError(
                f"the grid names '{name}', which is not a state, control or disturbance. "
                f"The model has: {', '.join(variables)}."
            )
        symbols = variables[name].symbols
        each = _each_entry(variables[name], given)
        requests |= {s: _request(s, one) for s, one in zip(symbols, each, strict=True)}
    return requests


def unbounded(variable: Variable, keyword: str) -> ModelError:
    """Return the error for a variable that needs a range."""
    example = "np.linspace(low, high, 41)"
    example = f"[{example}] * {variable.shape[0]}" if variable.shape else example
    return ModelError(
        f"'{variable.name}' is unbounded, but this route needs a range for it. Declare it with "
        f"{keyword}=(low, high), or pass grid={{'{variable.name}': {example}}}."
    )


def require_memory(size: float, what: str, advice: str) -> None:
    """Refuse work that would take `size` bytes, if the machine lacks them."""
    limit = _memory()
    if size > 0.8 * limit:
        raise SolveError(
            f"the problem is too large: {what} need about {size / 1e9:,.1f} GB of memory, and "
            f"this machine has {limit / 1e9:.1f} GB. {advice}"
        )


def _memory() -> float:
    limits = []
    if hasattr(os, "sysconf"):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    container = Path("/sys/fs/cgroup/memory.max")
    if os.access(container, os.R_OK) and (text := container.read_text().strip()).isdigit():
        limits.append(int(text))
    return min(limits, default=16e9)


def _each_entry(variable: Variable, given: Any) -> list[Any]:
    size = len(variable.symbols)
    if not variable.shape or not isinstance(given, list | tuple | np.ndarray):
        return [given] * size
    if isinstance(given, np.ndarray) and given.ndim == 1 and given.dtype.kind == "f":
        return [given] * size
    if len(given) != size:
        raise ModelError(
            f"the grid of '{variable.name}' needs a count, or a list of {size} counts or arrays."
        )
    return list(given)


def _request(symbol: sympy.Symbol, given: Any) -> Request:
    if given is None:
        return None
    if isinstance(given, numbers.Integral) and int(given) >= 2:
        return int(given)
    try:
        nodes = np.array(given, dtype=float)
    except (TypeError, ValueError):
        nodes = np.zeros(0)
    if nodes.ndim != 1 or len(nodes) < 2 or not np.isfinite(nodes).all():
        raise ModelError(
            f"the grid of '{symbol}' must be a count of at least 2 or an array of at least two "
            f"finite nodes, not {given!r}."
        )
    if not (np.diff(nodes) > 0).all():
        raise ModelError(f"the grid of '{symbol}' must be strictly increasing.")
    if symbol.is_integer and (nodes[[0, -1]] % 1).any():
        raise ModelError(f"the grid of the integer '{symbol}' must begin and end at integers.")
    return nodes
