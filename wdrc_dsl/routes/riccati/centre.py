"""Choose the point about which a linear-quadratic problem is written.

About zero, the cost (x - 1e8)**2 is x**2 - 2e8 x + 1e16, and near its minimum these terms cancel
to nothing but rounding error. About 1e8 there is no such loss. So the expressions are read about a
*centre*, at which the cost has little slope and the state little drift.

The quadratic terms do not depend on the centre, so a first reading gives them exactly. With z the
step in the states and controls, the centre then moves by the least-squares solution of

    C z + slope = 0,    (F - I) z + drift = 0,    and for a fixed policy K x + offset - u = 0,

over all stages and in balanced units. The expressions are read again there, and this repeats while
it helps. The centre of the disturbances is their mean.
"""

from __future__ import annotations

import numpy as np

from wdrc_dsl.arrays import Floats, largest
from wdrc_dsl.language.problem import Problem
from wdrc_dsl.routes.answer import Value
from wdrc_dsl.routes.policies import Policy
from wdrc_dsl.routes.riccati.balance import noise_size, positive_weights, variable_weights
from wdrc_dsl.routes.riccati.structure import LinearQuadratic, read_structure

#: The centre moves only if that makes the constant terms this many times smaller.
_WORTHWHILE_GAIN = 1e4
#: Each move gains up to 16 digits, so a few are enough.
_MOST_MOVES = 4
#: A step ignores directions with singular values below a share of the largest. Each is tried,
#: since following a direction that hardly matters can take the centre far away.
_CUTOFFS = (1e-2, 1e-6, 1e-12)
#: A centre is known to no better than this share of its size.
_RESOLUTION = 1e-15


def read_centred(
    problem: Problem, times: range | None, policy: Policy | None, final_value: Value
) -> LinearQuadratic:
    """Return the matrices about a good centre. Raise an `Obstacle` if there are none."""
    mean = np.mean([noise.weights @ noise.samples for noise in problem.noises], axis=0)
    centre: Floats = np.append(np.zeros(len(problem.x) + len(problem.u)), mean)
    form = read_structure(problem, times, policy, final_value, centre)
    for _ in range(_MOST_MOVES):
        step = _Equations(form).worthwhile_step()
        if step is None:
            break
        centre = form.centre + np.pad(step, (0, len(mean)))
        form = read_structure(problem, times, policy, final_value, centre)
    return form


def default_state(form: LinearQuadratic) -> Floats:
    """Return the origin if it is the centre, and otherwise the state of least cost."""
    x, _, _ = form.stages[0].blocks
    if not form.centre[x].any():
        return form.centre[x]
    return form.centre[x] + _Equations(form).step_to_least_cost()[x]


class _Equations:
    """The slopes and the drifts, as matrices on the weighted step (x, u) and a constant."""

    def __init__(self, form: LinearQuadratic) -> None:
        x, u, _ = form.stages[0].blocks
        weights = variable_weights(form)
        self._weights = positive_weights(form, weights)[: u.stop]
        self._floor = noise_size(form, weights) ** 2
        self._floor += (_RESOLUTION * largest(form.centre * weights)) ** 2

        kept, states = np.r_[: u.stop, -1], np.r_[x, -1]
        identity, scale = np.eye(len(kept)), np.append(self._weights, 1)
        costs = [stage.cost[np.ix_(kept, kept)] for stage in form.distinct_stages]
        if form.terminal is not None:
            costs.append(identity[states].T @ form.terminal @ identity[states])
        drifts = [
            (stage.dynamics[:, kept] - identity[x]) * weights[x, None]
            for stage in form.distinct_stages
        ]
        for gain in form.gains or ():
            drifts.append((gain @ identity[states] - identity[u]) * weights[u, None])
        self._costs = np.array(costs) / np.outer(scale, scale)
        self._slopes = np.vstack(list(self._costs[:, :-1]))
        self._drifts = np.vstack(drifts) / scale

    def worthwhile_step(self) -> Floats | None:
        """Return the step to a much better centre, if there is one."""
        rows = np.vstack([self._slopes, self._drifts])
        target = self._constant_terms(np.zeros(len(self._weights))) / _WORTHWHILE_GAIN
        if target <= self._floor or not rows[:, -1].any():
            return None
        steps = [np.linalg.lstsq(rows[:, :-1], -rows[:, -1], cutoff)[0] for cutoff in _CUTOFFS]
        best = min(steps, key=self._constant_terms)
        if self._constant_terms(best) > target:
            return None
        return best / self._weights

    def step_to_least_cost(self) -> Floats:
        """Return the step to where the slopes vanish. Among such points, it has the least drift."""
        curvature, drifts = self._slopes[:, :-1], self._drifts[:, :-1]
        step = np.linalg.lstsq(curvature, -self._slopes[:, -1], min(_CUTOFFS))[0]
        _, sizes, directions = np.linalg.svd(curvature, full_matrices=False)
        flat = directions[sizes <= min(_CUTOFFS) * largest(sizes)].T
        remaining = self._drifts @ np.append(step, 1)
        step += flat @ np.linalg.lstsq(drifts @ flat, -remaining, min(_CUTOFFS))[0]
        return step / self._weights

    def _constant_terms(self, step: Floats) -> float:
        """Return how large the cost and the squared drift would be after a step."""
        z = np.append(step, 1)
        return largest(self._costs @ z @ z) + largest(self._drifts @ z) ** 2
