"""The Bellman step: the one interface between the iteration schemes and the back ends.

At a state x, with the loss ``l(u, w) = cost(x, u, w) + discount * v(f(x, u, w))``, the step is

    minimise    multiplier * radius**p + sum_i weight_i * s_i    over u, multiplier >= 0, s
    subject to  l(u, w) - multiplier * d(w, sample_i)**p <= s_i  for each i and candidate w.

Everything here is a cost, whatever the user's sense.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import sympy

from wdrc_dsl.arrays import Bools, Floats, product
from wdrc_dsl.compiler import operations as op
from wdrc_dsl.compiler.lowering import Lowering
from wdrc_dsl.language.problem import flatten
from wdrc_dsl.routes.answer import Distributions
from wdrc_dsl.routes.grid.discretisation import Discretisation

#: The cost to go: its values at the nodes, or an expression in the user's sign.
Future: TypeAlias = Floats | sympy.Expr


@dataclass(frozen=True)
class Sweep:
    """A step's results at S states. Where it is `infeasible`, no control is feasible."""

    values: Floats
    controls: Floats
    worst: Distributions
    infeasible: Bools
    hint: Any = None  # a back end's own warm start

    def __getitem__(self, rows: slice) -> Sweep:
        hint = None if self.hint is None else self.hint[rows]
        return Sweep(
            self.values[rows], self.controls[rows], self.worst[rows], self.infeasible[rows], hint
        )

    @classmethod
    def join(cls, sweeps: Sequence[Sweep]) -> Sweep:
        """Return sweeps at consecutive states as one."""
        return cls(
            np.concatenate([sweep.values for sweep in sweeps]),
            np.concatenate([sweep.controls for sweep in sweeps]),
            Distributions.join([sweep.worst for sweep in sweeps]),
            np.concatenate([sweep.infeasible for sweep in sweeps]),
            None if sweeps[0].hint is None else np.concatenate([sweep.hint for sweep in sweeps]),
        )


#: Where a step starts from: an earlier sweep at the same states, bare controls, or nothing.
Start = Sweep | Floats | None


class Effort(NamedTuple):
    """How close to the best value a step must come.

    A `rough` step may scan more coarsely. A `provisional` one only proposes a policy, so it may
    fall short by a small share of the change that it makes to the values.
    """

    accuracy: float
    rough: bool = False
    provisional: bool = False


class BellmanStep(ABC):
    """One back end's Bellman step on a discretised problem."""

    def __init__(self, grid: Discretisation) -> None:
        self.grid = grid
        #: Called now and then with the share of a sweep that is done.
        self.tick: Callable[[float], None] = lambda share: None

    @abstractmethod
    def bellman_operator(
        self, points: Floats, future: Future, time: int, start: Start, effort: Effort
    ) -> Sweep:
        """Minimise over the controls."""

    @abstractmethod
    def policy_operator(
        self, points: Floats, future: Future, time: int, start: Start, effort: Effort
    ) -> Sweep:
        """Keep the controls of `start`, and find their worst case."""

    def findings(self) -> dict[str, Any]:
        """Return the fields of the report that the back end decides."""
        return {"inner_maximum": self.grid.inner_maximum, "notes": ()}


def lower_future(grid: Discretisation, lower: Lowering, future: sympy.Expr, time: int) -> int:
    """Return the node of the discounted cost to go, for a future that is an expression."""
    problem, mesh, graph = grid.problem, grid.mesh, lower.graph
    if problem.discount == 0:
        return graph.constant(0)
    following = [lower(rule) for rule in problem.dynamics]
    if not mesh.extrapolate:
        following = [
            graph.apply(
                op.MIN, graph.apply(op.MAX, node, graph.constant(low)), graph.constant(high)
            )
            for node, low, high in zip(following, *mesh.box, strict=True)
        ]
    states, chains = dict(zip(problem.x, following, strict=True)), flatten(problem.chains)
    if future.free_symbols.isdisjoint(chains):
        node = Lowering(graph, states, problem.constants(time + 1))(future)
        return graph.scale(problem.sign * problem.discount, node)
    regimes = [
        dict(zip(chains, row, strict=True)) for row in product([c.values for c in problem.chains])
    ]
    outcomes = [Lowering(graph, states, problem.constants(time + 1) | r)(future) for r in regimes]
    node = graph.constant(0)
    for regime, chances in zip(regimes, mesh.transition, strict=True):
        now = [graph.apply(op.EQUAL, lower(z), graph.constant(v)) for z, v in regime.items()]
        terms = [graph.scale(p, outcome) for p, outcome in zip(chances, outcomes, strict=True) if p]
        node = graph.apply(
            op.SELECT, graph.combine(op.AND, now), graph.combine(op.ADD, terms), node
        )
    return graph.scale(problem.sign * problem.discount, node)
