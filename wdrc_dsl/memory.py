"""Refuse work that would not fit in memory, before it starts."""

from __future__ import annotations

import contextlib
import os
import sys
from collections.abc import Iterator, Sequence
from decimal import Decimal
from functools import cache
from pathlib import Path, PurePosixPath

from wdrc_dsl.errors import SolveError

_USABLE_SHARE = 0.8
_ASSUMED_BYTES = 16e9  # where the system does not say
_SMALL_BYTES = 1e6  # Work below this size is not worth a look at the limits.
_LARGEST_IN_FULL = 10**9  # A count from here on is written with an exponent.
_MOST_LISTED = 8  # A shape with more axes is not written out.
_BYTE_UNITS = (("TB", 10**12), ("GB", 10**9), ("MB", 10**6))

#: Where Linux describes this process, and where it mounts the control groups of containers.
_PROCESS = Path("/proc/self")
_CONTROL_GROUPS = Path("/sys/fs/cgroup")


class _OutOfMemory(SolveError, MemoryError):
    """An allocation failed. A handler for either base class catches this."""


def require_memory(size: float, what: str, advice: str) -> None:
    """Refuse work that would take `size` bytes, if this process cannot have them."""
    if size < _SMALL_BYTES:
        return
    limit, source = min(_limits())
    if size > _USABLE_SHARE * limit:
        raise SolveError(
            f"the problem is too large: {what} need about {short_bytes(size)} of memory, and "
            f"{source} {short_bytes(limit)}. {advice}"
        )


@contextlib.contextmanager
def explaining_memory_errors(advice: str) -> Iterator[None]:
    """Turn a failed allocation, which no estimate foresaw, into a `SolveError`."""
    try:
        yield
    except _OutOfMemory:
        raise
    except MemoryError as error:
        raise _OutOfMemory(f"the problem is too large: memory ran out. {advice}") from error


def short_count(count: float) -> str:
    """Return a count as 12,345, or as 1.2e+15 if it is long. It may be too large for a float."""
    if count < _LARGEST_IN_FULL:
        return f"{count:,.0f}"
    return f"{Decimal(count if isinstance(count, int) else float(count)):.1e}"


def short_shape(counts: Sequence[int]) -> str:
    """Return the counts along some axes as 51 x 21, or only their number if they are many."""
    if len(counts) > _MOST_LISTED:
        return f"{len(counts)} axes"
    return " x ".join(short_count(count).replace(",", "") for count in counts)


def short_bytes(size: float) -> str:
    """Return a number of bytes in a unit that suits it."""
    name, unit = next((pair for pair in _BYTE_UNITS if size >= pair[1]), _BYTE_UNITS[-1])
    if size < 100 * unit:
        return f"{size / unit:.1f} {name}"
    return f"{short_count(size // unit)} {name}"


def _limits() -> Iterator[tuple[float, str]]:
    """Yield each limit on this process in bytes, with words that introduce it."""
    physical = _ASSUMED_BYTES
    if hasattr(os, "sysconf"):
        physical = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    yield physical, "this machine has"
    for path in _container_limit_files(_PROCESS, _CONTROL_GROUPS):
        text = _read(path).strip()
        if text.isdigit():
            yield int(text), "this container or job is limited to"
    if sys.platform != "win32":
        import resource

        caps = (resource.RLIMIT_AS, "VmSize", "-v"), (resource.RLIMIT_DATA, "VmData", "-d")
        for kind, usage, flag in caps:
            cap, _ = resource.getrlimit(kind)
            if cap != resource.RLIM_INFINITY:
                yield max(cap - _bytes_in_use(usage), 0), f"`ulimit {flag}` leaves"


@cache
def _container_limit_files(process: Path, mount: Path) -> list[Path]:
    """Return the limit files of this process's control groups, and of the groups around them.

    Version 2 has one hierarchy, with no name. Version 1 has one for each controller. A container
    may see its own group at the root of the mount, so the root is always included.
    """
    groups = {"": "/", "memory": "/"}
    for line in _read(process / "cgroup").splitlines():
        _, controllers, group = line.split(":", maxsplit=2)
        groups.update(dict.fromkeys(controllers.split(","), group))
    files = []
    for controller, name in ("", "memory.max"), ("memory", "memory.limit_in_bytes"):
        own = PurePosixPath(groups[controller].lstrip("/"))
        files += [mount / controller / folder / name for folder in (own, *own.parents)]
    return [path for path in files if os.access(path, os.R_OK)]


def _bytes_in_use(field: str) -> int:
    """Return one of the sizes in the process's status, or zero where the system does not say."""
    for line in _read(_PROCESS / "status").splitlines():
        if line.startswith(f"{field}:"):
            _, kibibytes, _ = line.split()
            return 1024 * int(kibibytes)
    return 0


def _read(path: Path) -> str:
    try:
        return path.read_text()
    except OSError:
        return ""
