"""Results as pandas tables."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any

from wdrc_dsl.arrays import Floats

if TYPE_CHECKING:
    from pandas import DataFrame


def entries_of(series: Mapping[str, Floats], axes: int) -> Iterator[tuple[str, Floats]]:
    """Yield arrays of so many axes by name, splitting each vector into its entries."""
    for name, values in series.items():
        if values.ndim == axes:
            yield name, values
        else:
            yield from ((f"{name}[{i}]", values[..., i]) for i in range(values.shape[-1]))


def frame(
    before: Mapping[str, Any] | None = None,
    named: Sequence[tuple[str, Any]] = (),
    after: Mapping[str, Any] | None = None,
) -> DataFrame:
    """Return a table. A column of ours yields to a user's namesake, and gains an underscore."""
    import pandas

    theirs = dict(named)

    def ours(columns: Mapping[str, Any] | None) -> Iterator[tuple[str, Any]]:
        for name, values in (columns or {}).items():
            while name in theirs:
                name += "_"
            yield name, values

    return pandas.DataFrame(dict([*ours(before), *named, *ours(after)]))
