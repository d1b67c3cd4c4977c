"""Compile the kernels once, and link them into a workspace."""

from __future__ import annotations

import hashlib
import sys
import threading
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path
from typing import Any

import numba
from numba.core import event

from wdrc_dsl.arrays import Floats, Ints
from wdrc_dsl.compiler import operations
from wdrc_dsl.routes.grid.native.kernels import interpreter, jit, sweep
from wdrc_dsl.routes.grid.native.kernels.workspace import BALL, PENALTY, Job, Workspace


class _Notice(event.Listener):
    """Explains the wait, when Numba finds nothing in its cache."""

    said = False

    def on_start(self, happening: Any) -> None:
        if not self.said:
            self.said = True
            print("wdrc_dsl: compiling the solver. This happens once.", file=sys.stderr, flush=True)

    def on_end(self, happening: Any) -> None:
        pass


_NOTICE = _Notice()
_LOCK = threading.Lock()
_COMPILED: dict[Callable[..., Any], Any] = {}


def link(workspace: Workspace) -> Workspace:
    """Return the workspace with the addresses of the units that it needs."""
    blank = workspace._replace(links=(0,) * len(jit.UNITS))
    unused = _unused(workspace)
    with _LOCK:
        for function in jit.UNITS:
            if function not in _COMPILED and unused.isdisjoint(_names(function)):
                signature = jit.signature_of(function, numba.typeof(blank))
                _COMPILED[function] = _build(partial(numba.cfunc, signature), function)
    return blank._replace(links=tuple(getattr(_COMPILED.get(f), "address", 0) for f in jit.UNITS))


def entry_point(workspace: Workspace, job: Job) -> Callable[..., int]:
    """Return `solve_states`, compiled. Its signature is fixed, so a stray array type fails."""
    function = sweep.solve_states
    with _LOCK:
        if function not in _COMPILED:
            signature = numba.typeof(workspace), numba.typeof(job), numba.int64, numba.int64
            _COMPILED[function] = _build(partial(numba.njit, [signature], nogil=True), function)
    return _COMPILED[function]


@cache
def tape_runner() -> Callable[[Ints, Floats], None]:
    """Return `run_tape`, compiled."""
    signature = numba.int64[:, ::1], numba.float64[::1]
    return _build(partial(numba.njit, [signature]), interpreter.run_tape)


def _names(function: Callable[..., Any]) -> tuple[str, str]:
    return function.__name__, function.__module__.rpartition(".")[2]


def _unused(k: Workspace) -> set[str]:
    """Return the units, or modules of them, that this workspace can never call."""
    transports = k.adversary in (BALL, PENALTY)
    used = {
        "transport": transports,
        "respond_from_lists": transports and len(k.lists),
        "respond_on_line": transports and not len(k.lists) and k.p == 1,
        "respond_monotone": transports and not len(k.lists) and k.p != 1,
        "exchange": k.exchange,
        "reweighting": k.adversary > PENALTY,
    }
    return {name for name, needed in used.items() if not needed}


def _build(decorator: Callable[..., Any], function: Callable[..., Any]) -> Any:
    # Numba's cache watches a function's own file alone, so its name carries a digest of them all.
    function.__qualname__ = f"{function.__name__}_{_digest()}"
    with event.install_listener("numba:run_pass", _NOTICE):
        try:
            return decorator(cache=True, **jit.OPTIONS)(function)
        except (RuntimeError, OSError):  # no folder is writable, so every process compiles
            return decorator(**jit.OPTIONS)(function)


@cache
def _digest() -> str:
    sources = [*sorted(Path(sweep.__file__).parent.glob("*.py")), Path(operations.__file__)]
    return hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()[:12]
