"""The errors and warnings that the library raises."""

from __future__ import annotations

import sys
import warnings
from collections.abc import Sequence
from types import FrameType


class WdrcError(Exception):
    """Base class of every error that the library raises."""


class ModelError(WdrcError):
    """The declaration, or an option given with it, is wrong."""


class DataError(WdrcError):
    """Samples, a file or a queried state are wrong."""


class SolveError(WdrcError):
    """The model is well formed but could not be solved."""


class WdrcWarning(UserWarning):
    """A result was returned but needs a second look."""


def warn(message: str) -> None:
    """Issue a `WdrcWarning` that points at the first caller outside the library."""
    level = 1
    frame: FrameType | None = sys._getframe()
    while frame is not None and frame.f_globals.get("__name__", "").startswith("wdrc_dsl"):
        frame = frame.f_back
        level += 1
    warnings.warn(message, WdrcWarning, stacklevel=level)


def raise_together(name: str, mistakes: Sequence[str]) -> None:
    """Raise one `ModelError` that lists all the mistakes of a model, if it has any."""
    unique = list(dict.fromkeys(mistakes))
    if len(unique) == 1:
        raise ModelError(f"Model '{name}': {unique[0]}")
    if len(unique) > 1:
        lines = "".join(f"\n  - {mistake}" for mistake in unique)
        raise ModelError(f"Model '{name}' has {len(unique)} mistakes:{lines}")
