"""Remove the states that the cost never observes, and the controls that have no effect.

The stabilising Riccati root pays to stabilise an unobservable mode, although the stated problem
does not ask for that, and no such root exists if the controls cannot reach the mode. Neither
happens once those states are removed.

Let the next state be A x + B u, and let C x + D u be the quadratic stage term's rows, so that the
term is unchanged where they vanish. A state is unobservable if some control keeps those rows at
zero for ever. Such states are the limit of the shrinking subspaces

    V_0 = all states,    V_(k+1) = {x : C x + D u = 0 and A x + B u is in V_k, for some u}.

The code holds orthonormal rows that span the complement of V_k, and stops when their rank stops
growing. The limit is the "weakly unobservable subspace" of Trentelman, Stoorvogel and Hautus,
"Control theory for linear systems", 2001.
"""

from __future__ import annotations

import numpy as np
import scipy

from wdrc_dsl.arrays import Floats
from wdrc_dsl.routes.riccati.structure import StageMatrices

#: Among rows of length one, a singular value below this counts as zero.
_RANK_TOLERANCE = 1e-11


def observable_part(stage: StageMatrices) -> tuple[StageMatrices, Floats]:
    """Return a stage's quadratic part on its observable states, and the rows that give those."""
    _, u, _ = stage.blocks
    states = _observable_states(stage)
    controls = _effective_controls(stage, states)
    # This matrix takes the reduced (x, u, w, 1) to the full one.
    embedding = scipy.linalg.block_diag(states.T, controls.T, np.eye(len(stage.cost) - u.stop))
    embedding[-1] = 0  # Without the constant, only the quadratic part is left.
    dynamics = states @ stage.dynamics @ embedding
    cost = embedding.T @ stage.cost @ embedding
    return StageMatrices(dynamics, cost, len(controls)), states


def _observable_states(stage: StageMatrices) -> Floats:
    """Return orthonormal rows that span the observable states: the identity, if all are."""
    x, u, _ = stage.blocks
    n = len(stage.dynamics)
    dynamics = stage.dynamics[:, : u.stop]
    cost_rows = _unit_rows(stage.cost[:-1, : u.stop])
    observable: Floats = np.zeros((0, n))
    while True:
        next_rows = _unit_rows(observable @ dynamics, terms=abs(observable) @ abs(dynamics))
        outputs = np.vstack([cost_rows, next_rows])
        # A state is observed through the part of the outputs that no control can cancel.
        cancelling_gain = np.linalg.pinv(outputs[:, u], _RANK_TOLERANCE) @ outputs[:, x]
        wider = _row_space(outputs[:, x] - outputs[:, u] @ cancelling_gain)
        if len(wider) == n:
            return np.eye(n)
        if len(wider) <= len(observable):
            return observable
        observable = wider


def _effective_controls(stage: StageMatrices, observable: Floats) -> Floats:
    """Return orthonormal rows that span the controls with a cost or an observable effect.

    Any other control would make the Riccati equation singular.
    """
    _, u, _ = stage.blocks
    effects = np.vstack([stage.cost[:-1, u], observable @ stage.dynamics[:, u]])
    effective = _row_space(_unit_rows(effects))
    if len(effective) == stage.controls:
        return np.eye(stage.controls)
    return effective


def _row_space(matrix: Floats) -> Floats:
    """Return orthonormal rows that span the rows of a matrix."""
    _, singular_values, rows = np.linalg.svd(matrix, full_matrices=False)
    return rows[singular_values > _RANK_TOLERANCE]


def _unit_rows(matrix: Floats, terms: Floats | None = None) -> Floats:
    """Scale rows to length one. Drop those that are zero, or the rounding error of `terms`."""
    lengths = np.linalg.norm(matrix, axis=1)
    if terms is None:
        kept = lengths > 0
    else:
        kept = lengths > _RANK_TOLERANCE * np.linalg.norm(terms, axis=1)
    return matrix[kept] / lengths[kept, None]
