"""Share work out among threads in short turns, between which it can be interrupted."""

from __future__ import annotations

import threading
import time
from collections.abc import Callable, Sequence

#: A turn should last about this long, so that Ctrl-C and the progress bar stay responsive.
_TURN_SECONDS = 0.05
#: Work that takes less time than this does not repay the start of a thread.
_THREAD_SECONDS = 4e-4
#: A turn is at most so many times as long as the one before, whose timing may mislead.
_MOST_GROWTH = 64
_CALLING_THREAD = 0


class _ThisThread(threading.local):
    """Whether the current thread is running one of several tasks side by side."""

    has_task = False


_THIS_THREAD = _ThisThread()


def run_in_turns(
    work: Callable[[int, int, int], bool],
    count: int,
    block: int,
    tick: Callable[[float], None],
    errors: list[BaseException] | None = None,
) -> None:
    """Call ``work(thread, start, stop)`` over ``range(count)`` until one call returns False.

    Turns start at multiples of `block`, so no result depends on how they are shared out. The
    calling thread takes turns too, and is the one that calls `tick` with the share done.

    An error or an interrupt waits in `errors` until every thread has ended, and is then raised.
    A long turn should watch that list, and give up once it is not empty.
    """
    import numba

    if errors is None:
        errors = []
    if _THIS_THREAD.has_task:
        work(_CALLING_THREAD, 0, count)
    else:
        _Turns(work, count, block, tick, errors, numba.config.NUMBA_NUM_THREADS).run()
    raise_first(errors)


def run_side_by_side(tasks: Sequence[Callable[[], None]], tick: Callable[[float], None]) -> None:
    """Share out tasks that are each briefer than a turn. In a task, `run_in_turns` is one turn."""
    import numba

    def work(thread: int, start: int, stop: int) -> bool:
        _THIS_THREAD.has_task = True
        try:
            for task in tasks[start:stop]:
                task()
        finally:
            _THIS_THREAD.has_task = False
        return True

    errors: list[BaseException] = []
    turns = _Turns(work, len(tasks), 1, tick, errors, numba.config.NUMBA_NUM_THREADS)
    turns.start_workers(len(tasks) - 1)
    turns.run()
    raise_first(errors)


def raise_first(errors: list[BaseException]) -> None:
    """Raise the first of the errors, if there is one, and forget them all."""
    if errors:
        error = errors[0]
        errors.clear()
        raise error


class _Turns:
    """The state that the threads share during one call of `run_in_turns`."""

    def __init__(
        self,
        work: Callable[[int, int, int], bool],
        count: int,
        block: int,
        tick: Callable[[float], None],
        errors: list[BaseException],
        threads: int,
    ) -> None:
        self._work, self._tick = work, tick
        self._count, self._block, self._threads = count, block, threads
        self._lock = threading.Lock()
        self._claimed = 0  # The items before this one have been given to a thread.
        self._stopped = False
        self._workers: list[threading.Thread] = []
        self._errors = errors

    def run(self) -> None:
        """Do all the work, and wait for every thread to end."""
        self._run_thread(_CALLING_THREAD)
        for worker in self._workers:
            while worker.is_alive():
                try:
                    worker.join(_TURN_SECONDS)
                except BaseException as interrupt:
                    self._errors.append(interrupt)

    def _run_thread(self, thread: int) -> None:
        """Take turns. An error or an interrupt stops the other threads after their turn."""
        try:
            self._take_turns(thread)
        except BaseException as error:
            self._errors.append(error)

    def _take_turns(self, thread: int) -> None:
        length = self._block
        while True:
            with self._lock:
                start = self._claimed
                self._claimed += length
            if self._stopped or self._errors or start >= self._count:
                return
            began = time.perf_counter()
            if not self._work(thread, start, min(start + length, self._count)):
                self._stopped = True
            item_seconds = (time.perf_counter() - began) / length + 1e-9  # never zero
            remaining = self._count - self._claimed
            if thread == _CALLING_THREAD:
                self._tick(min(self._claimed / self._count, 1.0))
                if not self._workers and item_seconds * remaining > _THREAD_SECONDS:
                    self.start_workers(remaining)
            length = self._next_length(length, item_seconds, remaining)

    def start_workers(self, remaining: int) -> None:
        """Start the other threads, but no more than there are whole blocks left."""
        for thread in range(1, min(self._threads, 1 + remaining // self._block)):
            worker = threading.Thread(target=self._run_thread, args=(thread,))
            try:
                worker.start()
            except RuntimeError:  # A cap on memory or on processes allows no more threads.
                return
            self._workers.append(worker)

    def _next_length(self, length: int, item_seconds: float, remaining: int) -> int:
        """Return the number of items in a thread's next turn, which is a multiple of the block."""
        share: float = remaining
        if self._workers:
            # Turns shrink towards the end, so that the threads finish together.
            shortest = _THREAD_SECONDS / 2 / item_seconds
            share = max(remaining / (2 * self._threads), shortest)
        items = int(min(_TURN_SECONDS / item_seconds, share, _MOST_GROWTH * length))
        return self._block * max(1, items // self._block)
