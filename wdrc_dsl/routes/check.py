"""The result of `Solution.check`."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from wdrc_dsl.tables import Row, Tabular


@dataclass(frozen=True, eq=False, repr=False)
class Check(Tabular):
    """An estimate of the discretisation error, not a bound.

    Attributes
    ----------
    changes : dict
        The largest change of the value when "states", "controls", "disturbances" or "domain" is
        refined. A part that is exact is absent, and one that could not be tried is NaN.
    refine : str or None
        The part with the largest change, unless all are within the iteration's own error.
    """

    changes: Mapping[str, float]
    refine: str | None
    _remarks: tuple[str, ...]
    _trials: Mapping[str, str] = field(default_factory=dict)  # how each part was refined

    @property
    def error(self) -> float:
        """The sum of the changes."""
        return float(np.nansum(list(self.changes.values())))

    def _title(self) -> str:
        return f"Estimated discretisation error: {self.error:.2g}"

    def _header(self) -> Row:
        return ("part", "solved again with", "change of value") if self.changes else ()

    def _rows(self) -> list[Row]:
        return [(part, self._trials[part], f"{size:.2g}") for part, size in self.changes.items()]

    def _notes(self) -> tuple[str, ...]:
        if self.refine is None:
            advice = "No grid needs refining."
        elif self.refine == "domain":
            advice = "Widen the domain first."
        else:
            advice = f"Refine the {self.refine} first."
        return (*self._remarks, advice)
