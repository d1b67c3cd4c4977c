"""The tables that calibrations and studies return."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from wdrc_dsl.display.frames import frame
from wdrc_dsl.model import Model
from wdrc_dsl.tables import Row, Tabular

if TYPE_CHECKING:
    from pandas import DataFrame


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
        return frame(before={name: [r[name] for r in self._records] for name in self._records[0]})

    def plot(self, *, ax: Any = None) -> Any:
        """Draw reliability and the out-of-sample total on two axes, and return them."""
        from wdrc_dsl.display.curves import plot_scores

        return plot_scores(
            self._records, self._size_name, self._goal, getattr(self, "best", None), ax
        )

    def _title(self) -> str:
        return self._heading

    def _header(self) -> Row:
        return "samples", self._size_name, "value", f"out-of-sample {self._goal}", "reliability"

    def _rows(self) -> list[Row]:
        return [
            (
                r["samples"],
                "sample average" if (size := r[self._size_name]) != size else f"{size:.3g}",
                f"{r['value']:.5g}",
                f"{r['out_of_sample']:.5g} +- {r['out_of_sample_high'] - r['out_of_sample']:.2g}",
                "{reliability:.2f} ({reliability_low:.2f} to {reliability_high:.2f})".format(**r),
            )
            for r in self._records
        ]

    def _notes(self) -> tuple[str, ...]:
        return self._remarks


@dataclass(frozen=True, eq=False, repr=False)
class Calibration(Study):
    """A calibrated model, with the table behind the choice.

    Attributes
    ----------
    model : Model
        The model with the chosen radius, penalty or level, on all the samples.
    best : float
        That choice.
    """

    model: Model
    best: float
