"""Share work out among threads in short, interruptible turns."""

from __future__ import annotations

import threading
import time
from collections.abc import Callable

_TURN_SECONDS = 0.05
_WORTH_A_THREAD = 4e-4


def run_in_turns(
    work: Callable[[int, int, int], bool], count: int, block: int, tick: Callable[[float], None]
) -> None:
    """Call ``work(thread, start, stop)`` over ``range(count)`` until one call returns False.

    Runs start at multiples of `block`, so no result depends on how they are shared out. The
    calling thread takes turns too, and is the one that calls `tick` with the share done.
    """
    import numba

    threads, lock = numba.config.NUMBA_NUM_THREADS, threading.Lock()
    position, stopped = 0, False
    helpers: list[threading.Thread] = []
    errors: list[BaseException] = []

    def take_turns(thread: int) -> None:
        nonlocal position, stopped
        length = block
        while True:
            with lock:
                start, position = position, position + length
            if stopped or start >= count:
                return
            began = time.perf_counter()
            if not work(thread, start, min(start + length, count)):
                stopped = True
            each, left = (time.perf_counter() - began) / length + 1e-9, count - position
            if thread == 0:
                tick(min(position / count, 1.0))
                if not helpers and each * left > _WORTH_A_THREAD:
                    for other in range(1, min(threads, 1 + left // block)):
                        helpers.append(threading.Thread(target=guarded, args=(other,)))
                        helpers[-1].start()
            share = max(left / (2 * threads), _WORTH_A_THREAD / 2 / each) if helpers else left
            length = block * max(1, int(min(_TURN_SECONDS / each, share, 64 * length)) // block)

    def guarded(thread: int) -> None:
        nonlocal stopped
        try:
            take_turns(thread)
        except BaseException as error:
            stopped = True
            errors.append(error)

    guarded(0)
    for helper in helpers:
        helper.join()
    if errors:
        raise errors[0]
