"""The part of a `Problem` that holds its ambiguity sets, and says which one applies."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from wdrc_dsl.arrays import Floats, Ints
from wdrc_dsl.errors import ModelError
from wdrc_dsl.language.ambiguity import AmbiguitySet
from wdrc_dsl.language.noise import Noise
from wdrc_dsl.language.seasons import NO_SET, Seasons, Selector


@dataclass(frozen=True, eq=False)
class SetsOfProblem(ABC):
    """A problem's sets. If there is a choice of them, the members that mean one set raise."""

    #: The distinct ambiguity sets, and the noise of each. Without a disturbance there is no set.
    sets: tuple[AmbiguitySet, ...]
    noises: tuple[Noise, ...]
    #: What chooses among the sets, if they were declared with `by`.
    selector: Selector | None

    @abstractmethod
    def _state_and_stage(self, point: Floats, time: int) -> str:
        """Return a state as text, with the stage if there is a horizon."""

    @property
    def ambiguity(self) -> AmbiguitySet | None:
        """The ambiguity set of a problem that has no choice of sets."""
        self._require_one_set()
        return self.sets[0] if self.sets else None

    @property
    def noise(self) -> Noise:
        """The noise of a problem that has no choice of sets. For others see `noise_groups`."""
        self._require_one_set()
        return self.noises[0]

    @property
    def seasons(self) -> Seasons | None:
        """The sets with their keys, if they were declared with `by`."""
        return None if self.selector is None else self.selector.seasons

    def _require_one_set(self) -> None:
        if self.selector is not None:
            raise ModelError(
                f"the model has an ambiguity set for each value of {self.selector.seasons.by}, "
                "but this needs a single set. Choose one with model.with_ambiguity(set)."
            )

    @property
    def is_nominal(self) -> bool:
        """Whether every set holds its samples' own distribution alone."""
        return all(noise.nominal for noise in self.noises)

    def set_groups(self, time: int, points: Floats) -> list[tuple[slice | Ints, int]]:
        """Return groups of rows of `points`, each with the index of the set that applies at `time`.

        Every row is in exactly one group. This is the one place that decides which set applies.
        """
        if self.selector is None or len(points) == 0:
            return [(slice(None), 0)]
        indices = self.selector.indices(time, points)
        lowest, highest = int(indices.min()), int(indices.max())
        if lowest == NO_SET:
            point = points[indices.argmin()]
            raise self.selector.no_set_error(time, point, self._state_and_stage(point, time))
        if lowest == highest:
            return [(slice(None), lowest)]
        return [(np.flatnonzero(indices == index), index) for index in np.unique(indices).tolist()]

    def noise_groups(self, time: int, points: Floats) -> list[tuple[slice | Ints, Noise]]:
        """Return the groups of `set_groups`, each with its noise."""
        return [(rows, self.noises[index]) for rows, index in self.set_groups(time, points)]

    def set_at(self, time: int, point: Floats) -> int:
        """Return the index of the set that applies at a time and state."""
        [(_, index)] = self.set_groups(time, np.atleast_2d(point))
        return index

    def noise_at(self, time: int, point: Floats) -> Noise:
        """Return the noise that applies at a time and state."""
        return self.noises[self.set_at(time, point)]

    @property
    def resolved_ambiguity(self) -> AmbiguitySet | None:
        """The one ambiguity set, with a number in place of a parameter."""
        if self.ambiguity is None or not self.ambiguity._size_name:
            return self.ambiguity
        return self.ambiguity._with(size=self.noise.size)
