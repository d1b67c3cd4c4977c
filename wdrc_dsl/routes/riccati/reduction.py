"""Remove the modes that the cost never sees.

The stabilising Riccati root pays to stabilise such a mode, although the stated problem does not
ask for it, and no root exists if the controls cannot reach it. On the quotient neither happens.
"""

from __future__ import annotations

import numpy as np
import scipy

from wdrc_dsl.arrays import Floats
from wdrc_dsl.routes.riccati.structure import StageMatrices

_RANK_TOLERANCE = 1e-11


def visible_part(stage: StageMatrices) -> tuple[StageMatrices, Floats]:
    """Return the quadratic part of a stage on its visible states, and their orthonormal rows."""
    x, u, _ = stage.blocks
    moving, costly = stage.dynamics[:, : u.stop], _unit_rows(stage.cost[:-1, : u.stop])
    # A state is hidden if some control makes it cost nothing, and keeps the next state hidden.
    visible = np.zeros((0, x.stop))
    while True:
        seen = np.vstack([costly, _unit_rows(visible @ moving, abs(visible) @ abs(moving))])
        cancelling = np.linalg.pinv(seen[:, u], _RANK_TOLERANCE) @ seen[:, x]
        _, sizes, rows = np.linalg.svd(seen[:, x] - seen[:, u] @ cancelling, full_matrices=False)
        rank = int((sizes > _RANK_TOLERANCE).sum())
        if rank <= len(visible) or rank == x.stop:
            break
        visible = rows[:rank]
    visible = np.eye(x.stop) if rank == x.stop else visible
    # Controls that cost nothing and move nothing visible would make the equation singular.
    effects = np.vstack([stage.cost[:-1, u], visible @ stage.dynamics[:, u]])
    _, sizes, rows = np.linalg.svd(_unit_rows(effects), full_matrices=False)
    useful = rows[sizes > _RANK_TOLERANCE]
    useful = np.eye(stage.controls) if len(useful) == stage.controls else useful
    embedding = scipy.linalg.block_diag(visible.T, useful.T, np.eye(len(stage.cost) - u.stop))
    embedding[-1] = 0
    dynamics, cost = visible @ stage.dynamics @ embedding, embedding.T @ stage.cost @ embedding
    return StageMatrices(dynamics, cost, len(useful)), visible


def _unit_rows(matrix: Floats, terms: Floats | None = None) -> Floats:
    """Scale rows to length one, and drop those that are only the rounding error of their terms."""
    lengths = np.linalg.norm(matrix, axis=1)
    kept = lengths > (0 if terms is None else _RANK_TOLERANCE * np.linalg.norm(terms, axis=1))
    return matrix[kept] / lengths[kept, None]
