"""Read the `grid` option, once: what the user asked for, entry by entry."""

from __future__ import annotations

import numbers
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
import sympy

from wdrc_dsl.arrays import Floats
from wdrc_dsl.errors import ModelError
from wdrc_dsl.language.problem import Problem, Variable, flatten


@dataclass(frozen=True, eq=False)
class AxisRequest:
    """What `grid` says of one scalar variable. None leaves a choice to the library.

    A number gives the `count`, an array of two entries the `ends`, and a longer array all three.
    """

    count: int | None = None
    ends: Floats | None = None
    nodes: Floats | None = None

    @classmethod
    def of_nodes(cls, nodes: Floats) -> AxisRequest:
        """Return the request for exactly these nodes."""
        return cls(len(nodes), nodes[[0, -1]], nodes)

    @property
    def is_default(self) -> bool:
        """Whether nothing was asked for."""
        return self.count is None and self.ends is None

    def as_option(self) -> Floats | int | None:
        """Return the entry of `grid` that makes this request."""
        if self.nodes is not None:
            return self.nodes
        return self.count if self.ends is None else self.ends


#: The request for each entry of the states, controls, disturbances and recourse.
Requests: TypeAlias = Mapping[sympy.Symbol, AxisRequest]


def grid_variables(problem: Problem) -> tuple[Variable, ...]:
    """Return the variables that a `grid` option may name."""
    return problem.states + problem.controls + problem.disturbances + problem.recourse


def read_grid(problem: Problem, grid: Mapping[str, Any]) -> Requests:
    """Return the checked requests of a `grid` option."""
    variables = {variable.name: variable for variable in grid_variables(problem)}
    requests = dict.fromkeys(flatten(variables.values()), AxisRequest())
    for name, given in grid.items():
        if name not in variables:
            raise ModelError(
                f"the grid names '{name}', which is not a state, control or disturbance. "
                f"The model has: {', '.join(variables)}."
            )
        variable = variables[name]
        for symbol, entry in zip(variable.symbols, _each_entry(variable, given), strict=True):
            requests[symbol] = _read_entry(symbol, entry)
    return requests


def write_grid(variables: Iterable[Variable], requests: Requests) -> dict[str, Any]:
    """Return the `grid` option that makes these requests."""
    grid: dict[str, Any] = {}
    for variable in variables:
        own = [requests[symbol] for symbol in variable.symbols]
        if not all(request.is_default for request in own):
            entries = [request.as_option() for request in own]
            grid[variable.name] = entries if variable.shape else entries[0]
    return grid


def state_box(problem: Problem, requests: Requests) -> Floats:
    """Return the (2, n) ends of the states: those of the grid, or else of the domain."""
    box = problem.domain.copy()
    for column, symbol in enumerate(problem.x):
        if requests[symbol].ends is not None:
            box[:, column] = requests[symbol].ends
    return box


def unbounded(variable: Variable, keyword: str) -> ModelError:
    """Return the error for a variable that needs a range."""
    example = "np.linspace(low, high, 41)"
    if variable.shape:
        example = f"[{example}] * {variable.shape[0]}"
    return ModelError(
        f"'{variable.name}' is unbounded, but this route needs a range for it. Declare it with "
        f"{keyword}=(low, high), or pass grid={{'{variable.name}': {example}}}."
    )


def _each_entry(variable: Variable, given: Any) -> list[Any]:
    """Return what is given for each entry. A count or an array of floats serves them all."""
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


def _read_entry(symbol: sympy.Symbol, given: Any) -> AxisRequest:
    if given is None:
        return AxisRequest()
    if isinstance(given, numbers.Integral) and int(given) >= 2:
        return AxisRequest(count=int(given))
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
    return AxisRequest(ends=nodes) if len(nodes) == 2 else AxisRequest.of_nodes(nodes)
