"""The options of a solve, checked."""

from __future__ import annotations

import math
import numbers
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from wdrc_dsl.arrays import Floats
from wdrc_dsl.errors import ModelError
from wdrc_dsl.routes.answer import Value

BACKENDS = ("auto", "native", "pyomo")
OUTSIDE = ("clip", "extrapolate")


@dataclass(frozen=True, eq=False)
class Options:
    """The arguments of `Model.solve`, with `initial` and `at` in the routes' own terms."""

    method: str = "auto"
    backend: str = "auto"
    grid: Mapping[str, Any] = field(default_factory=dict)
    tol: float = 1e-6
    max_iterations: int | None = None
    outside: str = ""  # empty: as the given solution did, else "clip"
    initial: Value | None = None
    at: Floats | None = None
    progress: bool | None = None
    sweeps: Any = None
    solver: str | None = None

    def __post_init__(self) -> None:
        for name, given, known in (
            ("backend", self.backend, BACKENDS),
            ("outside", self.outside or "clip", OUTSIDE),
        ):
            if given not in known:
                raise ModelError(f"{name} must be one of {known}, not {given!r}.")
        if not (isinstance(self.tol, numbers.Real) and 0 < float(self.tol) < math.inf):
            raise ModelError(f"tol must be a positive number, not {self.tol!r}.")
        if self.max_iterations is not None:
            positive_integer(self.max_iterations, "max_iterations")
        if self.sweeps is not None:
            if self.method not in ("auto", "modified_policy_iteration"):
                raise ModelError("sweeps belongs to method='modified_policy_iteration'.")
            if not isinstance(self.sweeps, Iterable) or not np.size(self.sweeps):
                positive_integer(self.sweeps, "sweeps")
        if self.solver is not None and self.backend == "native":
            raise ModelError("solver belongs to backend='pyomo'.")


def positive_integer(value: Any, name: str) -> int:
    """Return a count, or raise an error that names it."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or value < 1:
        raise ModelError(f"{name} must be a positive integer, not {value!r}.")
    return int(value)
