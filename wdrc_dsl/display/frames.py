"""Results as pandas tables."""

from __future__ import annotations

from collections.abc import Container, Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any

from wdrc_dsl.arrays import Floats

if TYPE_CHECKING:
    from pandas import DataFrame


def entries_of(series: Mapping[str, Floats], ndim: int) -> Iterator[tuple[str, Floats]]:
    """Yield arrays of `ndim` axes by name. One with a further axis is split into its entries."""
    for name, values in series.items():
        if values.ndim == ndim:
            yield name, values
        else:
            for entry in range(values.shape[-1]):
                yield f"{name}[{entry}]", values[..., entry]


def frame(
    before: Mapping[str, Any] | None = None,
    named: Sequence[tuple[str, Any]] = (),
    after: Mapping[str, Any] | None = None,
) -> DataFrame:
    """Return a table of the columns that the user `named`, between the library's own.

    If the user has taken the name of one of the library's columns, that one gains an underscore.
    """
    import pandas

    user_columns = dict(named)
    return pandas.DataFrame(
        {**_renamed(before, user_columns), **user_columns, **_renamed(after, user_columns)}
    )


def _renamed(columns: Mapping[str, Any] | None, taken: Container[str]) -> dict[str, Any]:
    """Return the columns under names that are not taken."""
    if columns is None:
        return {}
    renamed = {}
    for name, values in columns.items():
        while name in taken:
            name += "_"
        renamed[name] = values
    return renamed
