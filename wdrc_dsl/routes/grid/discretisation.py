"""A problem with its mesh of states, its stage program, and the back end that solves that."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

from wdrc_dsl.language.problem import Problem
from wdrc_dsl.routes.grid.mesh import Mesh, build_mesh
from wdrc_dsl.routes.grid.stopping import StoppingRegion, with_gate
from wdrc_dsl.routes.policies import Policy
from wdrc_dsl.routes.stage.candidates import needs_exchange
from wdrc_dsl.routes.stage.program import StageProgram
from wdrc_dsl.routes.stage.requests import (
    AxisRequest,
    Requests,
    grid_variables,
    state_box,
    write_grid,
)


@dataclass(frozen=True, eq=False)
class Discretisation:
    """All that a solve on a grid needs to know. Its parts are built when they are first used.

    A `problem` with rules for stopping is replaced by its restatement with a gate.
    """

    problem: Problem
    requests: Requests
    backend: str
    solver: str | None
    outside: str
    #: The policy whose recourse the steps take in place of the best, if there is one.
    recourse_policy: Policy | None = None

    def __post_init__(self) -> None:
        if self.problem.stops:
            box = state_box(self.problem, self.requests)
            object.__setattr__(
                self, "problem", with_gate(self.problem, box, self.outside == "clip")
            )

    @cached_property
    def stopping(self) -> StoppingRegion:
        """The states at which the process has stopped."""
        return StoppingRegion(self.problem.declared, self.mesh)

    @cached_property
    def mesh(self) -> Mesh:
        """The nodes of the states; fewer by default where each Bellman step is slow."""
        problem = self.problem
        slow = self.backend == "pyomo" or any(
            needs_exchange(program.problem, program.noise, self.requests)
            for program in self.program.by_set
        )
        return build_mesh(problem, self.requests, self.outside == "extrapolate", slow)

    @cached_property
    def program(self) -> StageProgram:
        """The program that is solved at each node."""
        box = state_box(self.problem, self.requests)
        clips = self.outside == "clip"
        return StageProgram(self.problem, self.requests, box, clips, self.recourse_policy)

    def grid_option(self) -> dict[str, Any]:
        """Return the `grid` that reproduces this discretisation, with the states' nodes in full."""
        problem, requests = self.problem, dict(self.requests)
        for symbol, nodes in zip(problem.x, self.mesh.axes, strict=True):
            if len(nodes) > 2:
                requests[symbol] = AxisRequest.of_nodes(nodes)
            elif len(nodes) == 2:  # two nodes in an array would mean a range
                requests[symbol] = AxisRequest(ends=nodes) if symbol.is_integer else AxisRequest(2)
        return write_grid(grid_variables(problem), requests)
