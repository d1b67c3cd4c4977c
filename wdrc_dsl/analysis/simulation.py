"""Simulate a policy on many paths at once."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from wdrc_dsl.analysis.draws import Source, pick
from wdrc_dsl.arrays import Floats, frozen
from wdrc_dsl.display.frames import entries_of, frame
from wdrc_dsl.errors import DataError, ModelError, SolveError, warn
from wdrc_dsl.language.problem import Problem, by_name, describe
from wdrc_dsl.language.states import key_name
from wdrc_dsl.memory import require_memory
from wdrc_dsl.routes.answer import Answer, Strategy
from wdrc_dsl.tables import Row, Tabular

if TYPE_CHECKING:
    from pandas import DataFrame

#: (points, controls, stage, generator) to one disturbance a path.
Drawer = Callable[[Floats, Floats, int, np.random.Generator], Floats]


@dataclass(frozen=True, eq=False, repr=False)
class Simulation(Tabular):
    """Simulated paths. ``result["x"]`` is indexed by path, then step, then a vector's entry.

    States have one more step than controls and disturbances.

    Attributes
    ----------
    total : ndarray
        Each path's discounted total, with the terminal term if the horizon was reached.
    """

    _series: Mapping[str, Floats]
    total: Floats
    _steps: int

    def __getitem__(self, name: Any) -> Floats:
        if key_name(name) not in self._series:
            raise DataError(
                f"no variable is called '{name}'. There are: {', '.join(self._series)}."
            )
        return self._series[key_name(name)]

    @property
    def mean(self) -> float:
        """The mean of `total`."""
        return float(self.total.mean())

    @property
    def standard_error(self) -> float:
        """The standard error of `mean`; NaN for a single path."""
        count = len(self.total)
        return float(self.total.std(ddof=1) / count**0.5) if count > 1 else np.nan

    def to_frame(self) -> DataFrame:
        """Return one row for each path and step."""
        path, step = np.indices((len(self.total), self._steps + 1)).reshape(2, -1)
        columns = []
        for name, values in entries_of(self._series, 2):
            missing = self._steps + 1 - values.shape[1]
            columns.append(
                (name, np.pad(values, ((0, 0), (0, missing)), constant_values=np.nan).ravel())
            )
        return frame(before={"path": path, "step": step}, named=columns)

    def plot(self, name: Any = None, *, ax: Any = None, label: str | None = None) -> Any:
        """Draw a fan of the paths of one variable or entry, or of several, and return the axes."""
        from wdrc_dsl.display.curves import plot_fans

        series = dict(entries_of(self._series, 2))
        if name is not None:
            whole = {key_name(name): self[name]} if str(name) not in series else {}
            series = dict(entries_of(whole, 2)) or {str(name): series[str(name)]}
        return plot_fans(series, ax, label)

    def _title(self) -> str:
        return f"Simulation of {len(self.total):,} paths over {self._steps} steps"

    def _rows(self) -> list[Row]:
        return [("mean total", self.mean), ("standard error", self.standard_error)]


def drawer(answer: Answer, noise: Any) -> Drawer:
    """Return the way to draw from "empirical", "worst_case", an adversary, or a known law."""
    problem, nominal = answer.problem, answer.problem.noise
    if isinstance(noise, str) and noise not in ("empirical", "worst_case"):
        raise ModelError(
            f"noise must be 'empirical', 'worst_case', a solution, samples or a SciPy "
            f"distribution, not {noise!r}."
        )
    if not problem.w or (isinstance(noise, str) and noise == "empirical"):
        chances = nominal.weights
        return lambda x, u, t, rng: nominal.samples[rng.choice(len(chances), len(x), p=chances)]
    if not isinstance(noise, str | Strategy):
        source = Source(problem, noise)
        return lambda x, u, t, rng: source.draw(len(x), rng)

    def adversary(
        points: Floats, controls: Floats, stage: int, random: np.random.Generator
    ) -> Floats:
        owner: Strategy = answer
        if isinstance(noise, Strategy):
            # Another solution's adversary is a feedback law: it answers that solution's controls.
            owner, controls = noise, _controls(noise, points, stage)
        first, copies = _distinct(points)
        worst = owner.worst_case(points[first], controls[first], stage)
        return worst.atoms[copies, pick(worst.weights[copies], random)]

    return adversary


def simulate(answer: Answer, start: Floats, stages: range, draw: Drawer, seed: Any) -> Simulation:
    """Follow the answer's policy from the points `start`. Leaving the domain follows its rule."""
    problem, random, paths = answer.problem, np.random.default_rng(seed), len(start)
    width, size = len(problem.coordinates + problem.u + problem.w), len(problem.x)
    require_memory(24.0 * paths * len(stages) * width, "the paths", "Reduce paths or steps.")
    clipping, box = answer.settings().get("outside") == "clip", answer.box
    states, controls, disturbances = [start], [], []
    total, left, follow = np.zeros(paths), np.zeros(paths, dtype=bool), None
    for step, stage in enumerate(stages):
        if follow is None or problem.varies_in_time:
            follow = answer.outcomes(stage)
        points = states[-1]
        controls.append(_controls(answer, points, stage))
        disturbances.append(draw(points, controls[-1], stage, random))
        outcome = follow(points, controls[-1], disturbances[-1])
        for path in np.flatnonzero(np.isnan(outcome).any(axis=1)):
            where = describe(
                problem.coordinates + problem.w, [*points[path], *disturbances[-1][path]]
            )
            raise SolveError(f"the dynamics or the objective is NaN at step {step}, at {where}.")
        total += problem.discount**step * outcome[:, -1]
        inside = np.clip(outcome[:, :size], *box)
        left |= (abs(inside - outcome[:, :size]) > 1e-9 * (box[1] - box[0])).any(axis=1)
        regimes = _next_regimes(problem, points[:, size:], random)
        states.append(np.column_stack([inside if clipping else outcome[:, :size], *regimes]))
    if stages.stop == answer.stage_count:
        total += problem.discount ** len(stages) * answer.values(states[-1], stages.stop)
    if left.mean() > 0.01:
        fate = "clipped to it" if clipping else "steered by an extrapolated value"
        warn(f"{left.mean():.0%} of the paths left the domain and were {fate}, as in the solve.")
    series: dict[str, Floats] = {}
    for blocks, history in (
        (problem.states + problem.chains, states),
        (problem.controls, controls),
        (problem.disturbances, disturbances),
    ):
        series |= by_name(blocks, frozen(np.stack(history, axis=1)))
    return Simulation(series, frozen(total), len(stages))


def _distinct(points: Floats) -> tuple[Any, Any]:
    """Return the first row of each kind and each row's kind, if that saves much work."""
    if len(np.unique(points[:, :1])) > len(points) / 2:
        return slice(None), np.arange(len(points))
    _, first, copies = np.unique(points, axis=0, return_index=True, return_inverse=True)
    return first, copies.ravel()


def _controls(answer: Strategy, points: Floats, stage: int) -> Floats:
    first, copies = _distinct(points)
    return answer.feasible_controls(points[first], stage)[copies]


def _next_regimes(problem: Problem, regimes: Floats, random: np.random.Generator) -> list[Floats]:
    return [
        chain.values[pick(chain.transition[(now[:, None] == chain.values).argmax(axis=1)], random)]
        for chain, now in zip(problem.chains, regimes.T, strict=True)
    ]
