"""Turn states that are given by name into rows of points."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from wdrc_dsl.arrays import Floats
from wdrc_dsl.errors import DataError
from wdrc_dsl.language.problem import Block, Problem, integer_mask
from wdrc_dsl.language.vector import Vector


def key_name(key: Any) -> str:
    """Return the declared name of a dict key: a name, a scalar symbol or a whole vector."""
    return str(key[0]).rpartition("[")[0] if isinstance(key, Vector) else str(key)


def read_states(problem: Problem, given: Any, box: Floats | None = None) -> Floats:
    """Return the points (..., n) of a dict of states, which must lie in `box` if it is given."""
    blocks = problem.states + problem.chains
    example = ", ".join(f"'{block.name}': ..." for block in blocks)
    if not isinstance(given, Mapping):
        raise DataError(f"states go by name, as in {{{example}}}, not as {given!r}.")
    values = {key_name(key): value for key, value in given.items()}
    for name in values.keys() - {block.name for block in blocks}:
        raise DataError(f"'{name}' is not a state of '{problem.name}'. Give {{{example}}}.")
    parts = [_part(block, values) for block in blocks]
    try:
        shape = np.broadcast_shapes(*(part.shape[:-1] for part in parts))
    except ValueError:
        shapes = {name: np.shape(value) for name, value in values.items()}
        raise DataError(f"the shapes of the states do not broadcast: {shapes}.") from None
    columns = [np.broadcast_to(part, (*shape, part.shape[-1])) for part in parts]
    points = np.concatenate([np.zeros((*shape, 0)), *columns], axis=-1)
    _snap_discrete(problem, points)
    if box is not None:
        confine(problem, points[..., : len(problem.x)], box)
    return points


def read_state(problem: Problem, given: Any, box: Floats | None = None) -> Floats:
    """Return the one point (n,) of a dict of states."""
    points = read_states(problem, given, box)
    if points.ndim != 1:
        raise DataError(f"expected one state, but got an array of shape {points.shape[:-1]}.")
    return points


def _part(block: Block, values: Mapping[str, Any]) -> Floats:
    if block.name not in values:
        raise DataError(f"the state '{block.name}' is missing. Give every state by name.")
    try:
        array = np.asarray(values[block.name], dtype=float)
    except (TypeError, ValueError):
        array = np.array(np.nan)
    if not np.isfinite(array).all():
        raise DataError(f"the state '{block.name}' must be finite, not {values[block.name]!r}.")
    if not block.shape or (block.shape == (1,) and not array.ndim):
        return array[..., None]
    if array.shape[-1:] != block.shape:
        raise DataError(
            f"the state '{block.name}' needs {block.shape[0]} entries on the last axis, "
            f"but has shape {array.shape}."
        )
    return array


def _snap_discrete(problem: Problem, points: Floats) -> None:
    for column in np.flatnonzero(integer_mask(problem.states)).tolist():
        given = points[..., column]
        for value in given[abs(given - np.rint(given)) > 1e-9]:
            raise DataError(f"the state '{problem.x[column]}' is an integer, not {value:g}.")
        given[...] = np.rint(given)
    for column, chain in enumerate(problem.chains, start=len(problem.x)):
        given = points[..., column]
        nearest = chain.values[abs(given[..., None] - chain.values).argmin(axis=-1)]
        for value in given[abs(given - nearest) > 1e-9 * abs(chain.values).max()]:
            raise DataError(f"'{chain.name}' takes the values {chain.values}, not {value:g}.")
        given[...] = nearest


def confine(problem: Problem, states: Floats, box: Floats) -> None:
    """Clip states that are within rounding of the box, and refuse any beyond it."""
    slack = 1e-9 * (box[1] - box[0])
    for *index, column in np.argwhere((states < box[0] - slack) | (states > box[1] + slack)):
        raise DataError(
            f"{problem.x[column]} = {states[*index, column]:.10g} is outside the domain "
            f"({box[0, column]:g}, {box[1, column]:g}) on which the model was solved. "
            "Widen the domain and solve again."
        )
    np.clip(states, *box, out=states)
