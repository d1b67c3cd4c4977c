"""The undiscounted total on a mesh, until a stop or for ever.

The equation v = T v can have many solutions, and a policy that is greedy for the right one may
still be wrong: a gambler who stakes nothing keeps the value of the fortune, and never wins it. Both
are settled by a discount close to 1. As it tends to 1, the discounted values w tend to the optimal
total, and their policy, which prefers a gain now to the same gain later, attains it.

So `anchored` finds w with its policy and adversary, and `chains` gives their undiscounted total v.
One more sweep measures |T v - v|. That times the expected number of stages estimates the error. If
it is too large, or the total is infinite, the discount moves closer to 1.

Nodes beyond a feasible set or a stop get no linear offsets here, since a policy that can wait there
would collect them for ever.

Source: Blackwell, "Discrete dynamic programming", 1962.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np
import scipy

from wdrc_dsl.arrays import Bools, Floats, largest
from wdrc_dsl.compiler.functions import stage_function
from wdrc_dsl.language.problem import integer_mask
from wdrc_dsl.progress import Progress
from wdrc_dsl.routes.grid.anchored import FIRST_RATE, AnchoredIteration
from wdrc_dsl.routes.grid.chains import ChainTotal, chain_total
from wdrc_dsl.routes.grid.endless import edge_warnings, endless_message, require_some_finite
from wdrc_dsl.routes.grid.iteration import ROUNDING, Outcome
from wdrc_dsl.routes.grid.linear import ChainSystem
from wdrc_dsl.routes.grid.schemes import value_scale
from wdrc_dsl.routes.grid.table import TabulatedCost
from wdrc_dsl.routes.options import Options
from wdrc_dsl.routes.stage.step import Effort

#: The rates, 1 minus the discount, that are tried in turn.
_RATES = (FIRST_RATE, 1e-8, 1e-10)
#: A discounted model is solved to a relative residual of this share of its rate.
_RESIDUAL_SHARE = 1e-3
#: A sweep's searches are accurate to this share of that residual.
_SEARCH_SHARE = 0.1
#: The share of a value that a back end's sweep cannot resolve.
_RESOLUTION = {"native": 1e-13, "pyomo": 1e-8}
#: A search may leave this share of a typical stage term where the best control costs nothing.
_SEARCH_NOISE = {"native": 1e-9, "pyomo": 1e-6}
#: No search places a control more finely than this share of its size and range.
_CONTROL_RESOLUTION = 1e-12
#: Searches have reached their limit after so many sweeps with residuals within their noise.
_NOISY_SWEEPS = 4
#: The discount may take at most this share off the value over the expected number of stages.
_MOST_DISCOUNTING = 1e-3
#: Rounding excuses an error beyond `tol` as far as it adds up over so many stages.
_LONGEST_EXCUSED = 1e4
#: The rate at which the gain of another policy is summed, so that the sum exists.
_SUMMING_RATE = 1e-13


def iterate_total(iteration: AnchoredIteration, options: Options, progress: Progress) -> Outcome:
    """Return the totals as costs, with the discounted values that the policy is greedy for."""
    search = _TotalSearch(iteration, options.tol, progress)
    for rate in _RATES:
        iteration.rate = rate
        search.solve_discounted()
        chain = search.policy_total()
        endless = np.isinf(chain.totals)
        if endless.any() and rate != _RATES[-1] and not iteration.exhausted:
            continue  # A policy that ends may only have been too costly for this discount.
        if endless.any() and not iteration.exhausted:
            require_some_finite(iteration, chain)
        outcome = search.outcome(chain)
        is_patient = rate * chain.duration <= _MOST_DISCOUNTING
        if iteration.exhausted or (outcome.converged and is_patient):
            break
    return outcome


class _TotalSearch:
    """Solves the discounted model at the iteration's rate, and judges its policy."""

    _matrix: scipy.sparse.csr_array

    def __init__(self, iteration: AnchoredIteration, tol: float, progress: Progress) -> None:
        self._iteration, self._tol, self._progress = iteration, tol, progress
        backend = iteration.operators.grid.backend
        self._resolution = _RESOLUTION[backend]
        self._noise = 0.0 if iteration.exact and backend == "native" else _SEARCH_NOISE[backend]
        #: The expected cost of a stage at each node, and a typical size of those that are not 0.
        self._costs: Floats = np.zeros(iteration.mesh.size)
        self._typical = 0.0
        #: The accuracy of the last sweep, and whether that solved the discounted model.
        self._accuracy, self._is_solved = 0.0, False

    def solve_discounted(self) -> None:
        """Run policy iteration. Its tolerances are by node, since some values may be huge."""
        iteration, noisy_sweeps = self._iteration, 0
        share = max(_RESIDUAL_SHARE * iteration.rate, self._resolution)
        while True:
            self._accuracy = _SEARCH_SHARE * share * self._typical
            settled = iteration.improve_policy(self._accuracy)
            self._read_chain()
            tolerance = share * self._typical
            self._progress.converging(largest(iteration.residual), tolerance)
            if iteration.is_solved(self._noise * self._typical, self._noise):
                noisy_sweeps += 1
            is_close = iteration.is_solved(tolerance, share) or noisy_sweeps >= _NOISY_SWEEPS
            self._is_solved = settled and is_close
            if self._is_solved or iteration.exhausted:
                return
            iteration.evaluate_policy(tolerance, share)

    def policy_total(self) -> ChainTotal:
        """Return the undiscounted total of the last sweep's policy and adversary."""
        negligible = self._noise * self._typical + self._leftover()
        return chain_total(self._matrix, self._costs, negligible, self._iteration.banded)

    def outcome(self, chain: ChainTotal) -> Outcome:
        """Return the outcome with the chain's totals. Infinite ones need a finished iteration."""
        iteration = self._iteration
        finite = np.isfinite(chain.totals) & iteration.feasible
        endless = np.isinf(chain.totals)
        values = np.where(finite, chain.totals, iteration.values)
        duration, warnings = chain.duration, []
        target = self._tol * min(1.0, max(value_scale(values[finite]), self._typical))
        error = math.inf
        # A wrong fixed point has no residual either, so only a finished iteration shows its error.
        if self._is_solved and math.isfinite(duration):
            rounding = self._resolution * largest(values[finite]) + self._leftover()
            target = max(target, rounding * min(duration, _LONGEST_EXCUSED))
            error = self._error(values, finite, duration)
        if endless.any() and iteration.exhausted:
            error = math.inf
        elif endless.any():
            values[endless] = np.inf
            warnings.append(endless_message(iteration, chain))
        values[np.isinf(iteration.sweep.values)] = np.inf
        warnings += edge_warnings(iteration, self._matrix, self._costs, values)
        if error > target and not iteration.exhausted:
            warnings.append(
                f"The iteration error is about {error:.3g}, and more sweeps would not reduce it: "
                f"errors add up over as many as {duration:.3g} stages. Raise tol, or use a "
                "discount."
            )
        # Being all but stopped, with nothing to gain, must not look better than a stop.
        stopped = iteration.operators.grid.stopping.holds(iteration.mesh.points, 0)
        is_worthless = stopped & (values == 0)
        return Outcome(
            replace(iteration.sweep, values=values),
            tuple(iteration.residuals),
            error,
            bool(error <= target),
            at_cap=iteration.exhausted,
            duration=duration,
            greedy_for=np.where(is_worthless, 0.0, iteration.values),
            warnings=tuple(warnings),
        )

    def _leftover(self) -> float:
        """Return what a search may leave of the stage term, if the costs are no more than that."""
        resolution = _term_resolution(self._iteration)
        return resolution if self._typical <= resolution else 0.0

    def _read_chain(self) -> None:
        """Find the last sweep's transitions P, and its stage costs T w - P w."""
        iteration = self._iteration
        self._matrix = iteration.transitions(iteration.sweep)
        before = np.where(iteration.feasible, iteration.sweep.values, 0.0)
        after = np.where(iteration.feasible, iteration.values, 0.0)
        costs = before - self._matrix @ after
        rounding = ROUNDING * (abs(before) + abs(self._matrix) @ abs(after))
        self._costs = np.where(abs(costs) > rounding, costs, 0.0)
        if self._costs.any():
            self._typical = float(np.median(abs(self._costs[self._costs != 0])))

    def _error(self, values: Floats, finite: Bools, duration: float) -> float:
        """Return an estimate of the distance from a policy's totals to the optimal ones."""
        iteration = self._iteration
        cost_to_go = TabulatedCost(iteration.mesh, values)
        sweep = iteration.operators.apply(cost_to_go, 0, iteration.sweep, Effort(self._accuracy))
        change = np.subtract(sweep.values, values, where=finite, out=np.zeros(len(values)))
        size = largest(values[finite])
        stage_error = float(abs(change).max() + np.finfo(float).eps * size)
        if not iteration.exact:
            stage_error += self._accuracy
        noise = self._noise * self._typical + self._leftover()
        differs = abs(change) > self._resolution * size + noise
        if not (differs.any() and math.isfinite(stage_error)):
            return stage_error * duration
        # A better policy may gain little in a stage, but last far longer than this one.
        matrix = self._matrix * ~differs[:, None] + iteration.transitions(sweep) * differs[:, None]
        system = ChainSystem((1 - _SUMMING_RATE) * matrix.tocsr(), iteration.banded)
        gains = system.solve(np.where(differs, abs(change), 0.0))
        return max(stage_error * duration, largest(gains[finite]))


def _term_resolution(iteration: AnchoredIteration) -> float:
    """Return how much of the stage term a search may leave, where the best control cancels it.

    It is the change from one small step of the controls to two, since the first may cross a jump.
    """
    problem, sweep, rows = iteration.operators.grid.problem, iteration.sweep, iteration.feasible
    continuous = ~integer_mask(problem.controls)
    if not (continuous.any() and rows.any()):
        return 0.0
    points, controls = iteration.operators.points[rows], sweep.controls[rows]
    term = stage_function(problem, [problem.stage_term], 0)
    bounds = stage_function(problem, [end for pair in problem.bounds for end in pair], 0)
    disturbances = sweep.worst.realised[rows, 0]
    with np.errstate(all="ignore"):
        ends = np.nan_to_num(bounds(points, controls), posinf=0.0, neginf=0.0)
        sizes = abs(controls) + abs(ends[:, 1::2] - ends[:, ::2])
        step = _CONTROL_RESOLUTION * sizes * continuous
        near, far = (term(points, controls + count * step, disturbances) for count in (1, 2))
        return float(np.median(np.nan_to_num(abs(far - near), posinf=0.0)))
