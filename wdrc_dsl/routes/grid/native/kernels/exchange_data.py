"""The groups of a `Workspace` that only the exchange method uses."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from wdrc_dsl.routes.grid.native.kernels.groups import Floats1D, Floats2D, Ints1D, Ints2D
from wdrc_dsl.routes.grid.native.kernels.instructions import INSTRUCTION_LENGTH

#: The values of `Responses.method`, which `exchange` explains.
BY_CLIMBS, BY_PIECES, FROM_POOL, FROM_ORACLE = range(4)


@dataclass(frozen=True, slots=True, eq=False)
class AffinePieces:
    """A tape that computes the affine pieces of the loss. Each piece has a row of `slopes`."""

    code: Ints2D
    scalars: Floats1D  # This starts with the state's `coordinates`, the time and the controls.
    intercepts: Ints1D  # These two hold places among the scalars.
    slopes: Ints2D
    coordinates: int


@dataclass(slots=True, eq=False)
class Responses:
    """Where the samples' best responses come from. The pool is a run of columns."""

    pieces: AffinePieces
    owners: Ints1D  # For each point of the pool, the sample that may move there.
    pool_size: Ints1D  # Its one entry is the number of points. Python may change it in a callback.
    first_pool_column: int
    method: int = BY_CLIMBS
    callback: int = 0  # The address of the function that fills the pool from the oracle.


@dataclass(slots=True, eq=False)
class Ridge:
    """The scratch space of `follow_ridge`. The vectors have an entry for each disturbance."""

    position: Floats1D
    gradient: Floats1D
    jump: Floats1D  # The change of the gradient along the current line.
    unit: Floats1D
    direction: Floats1D
    dilation: Floats2D


def new_responses(first_pool_column: int, pool_capacity: int) -> Responses:
    """Return responses by climbs, with an empty pool and no pieces."""
    no_code, no_slopes = np.zeros((0, INSTRUCTION_LENGTH), np.int64), np.zeros((0, 0), np.int64)
    no_pieces = AffinePieces(no_code, np.zeros(0), np.zeros(0, np.int64), no_slopes, 0)
    owners = np.zeros(pool_capacity, np.int64)
    return Responses(no_pieces, owners, np.zeros(1, np.int64), first_pool_column)


def new_ridge(dimension: int) -> Ridge:
    """Return the scratch space for so many disturbances."""
    position, gradient, jump, unit, direction = np.zeros((5, dimension))
    return Ridge(position, gradient, jump, unit, direction, np.zeros((dimension, dimension)))
