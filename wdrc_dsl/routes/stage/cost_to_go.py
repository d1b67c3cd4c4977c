"""The cost to go: what a Bellman step adds to the stage term, as a function of the next state.

It is always a cost. A reward has its sign changed on the way in, and again on the way out.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np
import sympy

from wdrc_dsl.arrays import Floats, product
from wdrc_dsl.compiler import operations as op
from wdrc_dsl.compiler.functions import checked_stage_function
from wdrc_dsl.compiler.lowering import Lowering
from wdrc_dsl.language.problem import Problem, flatten, regime_transition


class CostToGo(ABC):
    """A function of the state: an expression here, or a table on the grid route."""

    @abstractmethod
    def at(self, points: Floats) -> Floats:
        """Return the (S,) costs at points."""

    @property
    @abstractmethod
    def clips(self) -> bool:
        """Whether a next state beyond the domain is moved back to it first."""

    @property
    def depends_on_states(self) -> bool:
        """Whether it can matter where the next state lies."""
        return True

    def with_set(self, index: int) -> CostToGo:
        """Return the cost to go as the step of one of the problem's ambiguity sets takes it."""
        return self


@dataclass(frozen=True, eq=False)
class ExpressionCost(CostToGo):
    """An expression in the states at `time`. Next states are clipped to `box`, if there is one."""

    problem: Problem
    expression: sympy.Expr
    time: int
    box: Floats | None

    @classmethod
    def of_value(
        cls, problem: Problem, value: sympy.Expr, time: int, box: Floats | None
    ) -> ExpressionCost:
        """Return the cost to go of a value in the user's sign."""
        return cls(problem, problem.sign * value, time, box)

    @property
    def value(self) -> sympy.Expr:
        """The expression in the user's sign."""
        return self.problem.sign * self.expression

    def at(self, points: Floats) -> Floats:
        return checked_stage_function(self.problem, [self.expression], self.time)(points)[:, 0]

    @property
    def clips(self) -> bool:
        return self.box is not None

    @property
    def depends_on_states(self) -> bool:
        return not self.expression.free_symbols.isdisjoint(self.problem.x)

    def discounted_node(self, lower: Lowering) -> int:
        """Return the discounted cost of the next state, as a node of the stage's graph.

        The expectation over the next regime of the Markov states is part of it, and so is a gate.
        """
        problem, graph = self.problem, lower.graph
        if problem.discount == 0:
            return graph.constant(0)
        states = dict(zip(problem.x, self._next_states(lower), strict=True))
        constants, chains = problem.constants(self.time), flatten(problem.chains)
        if self.expression.free_symbols.isdisjoint(chains) and len(problem.continues) <= 1:
            node = Lowering(graph, states, constants)(self.expression)
            return self._gated(lower, graph.scale(problem.discount, node), 0)

        rows = product([chain.values for chain in problem.chains])
        regimes = [dict(zip(chains, row, strict=True)) for row in rows]
        costs = [Lowering(graph, states, constants | regime)(self.expression) for regime in regimes]
        costs = [self._gated(lower, cost, regime) for regime, cost in enumerate(costs)]
        node = graph.constant(0)
        for regime, chances in zip(regimes, regime_transition(problem.chains), strict=True):
            tests = [graph.apply(op.EQUAL, lower(z), graph.constant(v)) for z, v in regime.items()]
            terms = [graph.scale(chances[j], costs[j]) for j in np.flatnonzero(chances)]
            is_current, expected = graph.combine(op.AND, tests), graph.combine(op.ADD, terms)
            node = graph.apply(op.SELECT, is_current, expected, node)
        return graph.scale(problem.discount, node)

    def _gated(self, lower: Lowering, cost: int, regime: int) -> int:
        """Return a cost in a next regime, made zero where the process stops."""
        continues, graph = self.problem.continues, lower.graph
        if not continues or graph.value(cost) == 0:
            return cost
        condition = continues[regime] if len(continues) > 1 else continues[0]
        return graph.apply(op.SELECT, lower(condition), cost, graph.constant(0))

    def _next_states(self, lower: Lowering) -> list[int]:
        graph = lower.graph
        nodes = [lower(rule) for rule in self.problem.declared.dynamics]
        if self.box is None:
            return nodes
        clipped = []
        for node, low, high in zip(nodes, *self.box, strict=True):
            raised = graph.apply(op.MAX, node, graph.constant(low))
            clipped.append(graph.apply(op.MIN, raised, graph.constant(high)))
        return clipped
