"""The adversary's distribution, as users see it."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from wdrc_dsl.arrays import Floats, frozen
from wdrc_dsl.language.problem import Problem
from wdrc_dsl.routes.answer import Distributions
from wdrc_dsl.tables import Row, Tabular

_MOST_ROWS = 12


@dataclass(frozen=True, eq=False, repr=False)
class WorstCase(Tabular):
    """The adversary's distribution at a state. An array of states adds leading axes.

    Attributes
    ----------
    atoms : ndarray, shape (k, d)
        Disturbance points, at most one more than there are samples.
    weights : ndarray, shape (k,)
        Their probabilities.
    multiplier : float
        The price of the set's budget, in cost per unit; zero where it has none.
    """

    atoms: Floats
    weights: Floats
    multiplier: Any
    _names: tuple[str, ...]
    _samples: frozenset[tuple[float, ...]] = frozenset()

    def _title(self) -> str:
        if self.weights.ndim > 1:
            return f"Worst cases at {self.weights.shape[:-1]} states"
        return f"Worst case with multiplier {self.multiplier:.6g}"

    def _header(self) -> Row:
        return ("weight", *self._names)

    def _rows(self) -> list[Row]:
        if self.weights.ndim > 1:
            return []
        rows: list[Row] = [(p, *atom) for p, atom in zip(self.weights, self.atoms, strict=True)]
        if len(rows) <= _MOST_ROWS:
            return rows
        first = sorted(rows, key=lambda row: row[1:] in self._samples)[: _MOST_ROWS - 1]
        return [*first, ("...",) * len(rows[0])]

    def _notes(self) -> tuple[str, ...]:
        cut = self.weights.ndim == 1 and len(self.weights) > _MOST_ROWS
        return (f"{len(self.weights)} atoms in all; those off the samples come first.",) * cut


def present(problem: Problem, worst: Distributions, shape: tuple[int, ...]) -> WorstCase:
    """Return the distributions at states of a shape; a single one is tidied."""
    names = tuple(map(str, problem.w))
    if shape:
        arrays = worst.atoms, worst.weights, worst.multipliers
        atoms, weights, multipliers = (frozen(a.reshape(shape + a.shape[1:])) for a in arrays)
        return WorstCase(atoms, weights, multipliers, names)
    # Atom i came from sample i. List them as the user listed the samples, and merge repeats.
    noise, merged = problem.noise, dict[tuple[float, ...], float]()
    rank = {tuple(row): index for index, row in reversed(list(enumerate(noise.rows)))}
    order = sorted(range(len(noise.samples)), key=lambda i: rank[tuple(noise.samples[i])])
    for i in order + list(range(len(order), worst.weights.shape[1])):
        if worst.weights[0, i] > 1e-13 or (i < len(order) and not noise.transports):
            atom = tuple(worst.atoms[0, i])
            merged[atom] = merged.get(atom, 0.0) + worst.weights[0, i]
    atoms, weights = frozen(list(merged)), frozen(list(merged.values()))
    return WorstCase(atoms, weights, float(worst.multipliers[0]), names, frozenset(rank))
