"""The tables that calibrations and studies return."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from wdrc_dsl.display.frames import frame
from wdrc_dsl.model import Model
from wdrc_dsl.tables import Row, Tabular

if TYPE_CHECKING:
    from pandas import DataFrame

    from wdrc_dsl.display.axes import Panels


@dataclass(frozen=True, eq=False, repr=False)
class Study(Tabular):
    """Reliability and out-of-sample totals, for each sample size and candidate.

    Attributes
    ----------
    failures : tuple of str
        Each solve that failed, and why.
    """

    _heading: str
    _size_name: str
    _goal: str
    _records: tuple[dict[str, Any], ...]
    _remarks: tuple[str, ...]
    failures: tuple[str, ...]

    def to_frame(self) -> DataFrame:
        """Return the table, with 95% confidence intervals. The sample average has a NaN size."""
        names = self._records[0].keys()
        return frame(before={name: [record[name] for record in self._records] for name in names})

    def plot(self, *, ax: Any = None) -> Panels:
        """Draw reliability and the out-of-sample total on two axes, and return them."""
        from wdrc_dsl.display.curves import plot_scores

        return plot_scores(self._records, self._size_name, self._goal, self._chosen_size(), ax)

    def _chosen_size(self) -> float | None:
        """Return the size that a plot marks. Only a calibration has one."""
        return None

    def _title(self) -> str:
        return self._heading

    def _header(self) -> Row:
        return "samples", self._size_name, "value", f"out-of-sample {self._goal}", "reliability"

    def _rows(self) -> list[Row]:
        return [self._row(record) for record in self._records]

    def _row(self, record: dict[str, Any]) -> Row:
        size, total = record[self._size_name], record["out_of_sample"]
        margin = record["out_of_sample_high"] - total
        low, high = record["reliability_low"], record["reliability_high"]
        return (
            record["samples"],
            "sample average" if math.isnan(size) else f"{size:.3g}",
            f"{record['value']:.5g}",
            f"{total:.5g} +- {margin:.2g}",
            f"{record['reliability']:.2f} ({low:.2f} to {high:.2f})",
        )

    def _notes(self) -> tuple[str, ...]:
        return self._remarks


@dataclass(frozen=True, eq=False, repr=False)
class Calibration(Study):
    """A calibrated model, with the table behind the choice.

    Attributes
    ----------
    model : Model
        The model with the chosen radius, penalty or level, on all the samples. Nothing else
        changes: a parameter that was the radius and also has another use keeps its value there.
    best : float
        That choice.
    """

    model: Model
    best: float

    def _chosen_size(self) -> float:
        return self.best
