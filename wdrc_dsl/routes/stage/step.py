"""The Bellman step: the one interface between the iteration schemes and the back ends.

A step solves a `StageProgram` at some states, against a cost to go. Everything here is a cost,
whatever the user's sense.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from wdrc_dsl.arrays import Bools, Floats
from wdrc_dsl.routes.answer import Distributions
from wdrc_dsl.routes.stage.cost_to_go import CostToGo
from wdrc_dsl.routes.stage.program import StageProgram


@dataclass(frozen=True)
class Sweep:
    """A step's results at S states. Where it is `infeasible`, no control keeps the constraints.

    If the problem has recourse, `worst.recourse` holds the best recourse at each atom.
    """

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


class Findings(NamedTuple):
    """What a back end adds to the report. A `local` optimum may not be the best control."""

    notes: tuple[str, ...] = ()
    violation: float | None = None
    local: bool = False

    @classmethod
    def join(cls, found: Sequence[Findings]) -> Findings:
        """Return the findings of several steps as one."""
        violations = [part.violation for part in found if part.violation is not None]
        return cls(
            notes=tuple(dict.fromkeys(note for part in found for note in part.notes)),
            violation=max(violations, default=None),
            local=any(part.local for part in found),
        )


class BellmanStep(ABC):
    """One back end's way to solve a stage program.

    With `neighbours`, the states of a call are consecutive nodes, and each may start from the
    result of the one before. Otherwise no result depends on which other states come with it.
    """

    def __init__(self, program: StageProgram, neighbours: bool = False) -> None:
        self.program, self.neighbours = program, neighbours
        #: Called now and then with the share of a sweep that is done.
        self.tick: Callable[[float], None] = lambda share: None

    @abstractmethod
    def bellman_operator(
        self, points: Floats, cost_to_go: CostToGo, time: int, start: Start, effort: Effort
    ) -> Sweep:
        """Minimise the worst-case cost over the controls."""

    @abstractmethod
    def policy_operator(
        self, points: Floats, cost_to_go: CostToGo, time: int, start: Start, effort: Effort
    ) -> Sweep:
        """Keep the controls of `start`, and find their worst-case cost."""

    def best_recourse(
        self,
        points: Floats,
        controls: Floats,
        disturbances: Floats,
        cost_to_go: CostToGo,
        time: int,
        effort: Effort,
    ) -> Floats:
        """Return the (S, r) best recourse for each row of the arguments, or NaN if it has none."""
        raise NotImplementedError

    def with_recourse(
        self,
        distributions: Distributions,
        points: Floats,
        controls: Floats,
        cost_to_go: CostToGo,
        time: int,
        effort: Effort,
    ) -> Distributions:
        """Return a distribution at each point together with the best recourse at its atoms."""
        entries = len(self.program.problem.r)
        if entries == 0:
            return distributions
        count, atoms, dimension = distributions.atoms.shape
        recourse = self.best_recourse(
            np.repeat(points, atoms, axis=0),
            np.repeat(controls, atoms, axis=0),
            distributions.atoms.reshape(count * atoms, dimension),
            cost_to_go,
            time,
            effort,
        )
        return replace(distributions, recourse=recourse.reshape(count, atoms, entries))

    def findings(self) -> Findings:
        """Return what the steps so far have to add to the report."""
        return Findings()
