"""A progress bar that appears only when work turns out to be long."""

from __future__ import annotations

import math
import sys
import time
import warnings
from typing import Any, Self

_PATIENCE_SECONDS = 2.0


class Progress:
    """Shows the share of work done: always, never, or by default when someone is waiting."""

    def __init__(self, title: str, show: bool | None) -> None:
        watched = "ipykernel" in sys.modules or bool(sys.stderr and sys.stderr.isatty())
        delay = 0.0 if show else _PATIENCE_SECONDS if show is None and watched else math.inf
        self._title, self._due = title, time.monotonic() + delay
        self._bar: Any = None
        self._share, self._first_error, self._status = 0.0, math.inf, ""

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        if self._bar is not None:
            self._bar.close()

    def advance(self, share: float) -> None:
        """Show that this share of all the work is done."""
        self._share = max(self._share, min(share, 1.0))
        self._show(self._status)

    def converging(self, error: float, target: float) -> None:
        """Show an iteration's way from its first error bound to the target, on a log scale."""
        if self._first_error == math.inf:
            self._first_error = error
        self._status = f"error bound {error:.1e}"
        if error <= target:
            self.advance(1.0)
        elif 0 < target < error < self._first_error:
            self.advance(math.log(self._first_error / error) / math.log(self._first_error / target))

    def tick(self, share: float) -> None:
        """Show signs of life within a sweep."""
        self._show(f"{self._status} sweep {share:.0%}".strip())

    def _show(self, status: str) -> None:
        if time.monotonic() < self._due:
            return
        if self._bar is None:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")  # tqdm warns of notebooks without widgets
                from tqdm.auto import tqdm
            layout = "{desc}: {percentage:3.0f}%|{bar}| {elapsed}{postfix}"
            self._bar = tqdm(
                total=1.0, desc=self._title, bar_format=layout, miniters=0, leave=False
            )
        self._bar.set_postfix_str(status, refresh=False)
        self._bar.n = self._share
        self._bar.update(0)
