"""These tools do work in parallel, keep the results in order, and have only a little under way at a time.

Work that holds the GIL goes to processes that run this module. Those of `multiprocessing` would either be forked
from a process with threads, or import the user's script and so run it again.
"""

import os
import pickle
import signal
import subprocess
import sys
import threading
import traceback
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from typing import Any, Generic, TypeVar

from qdot_lightning.errors import QdotError
from qdot_lightning.wording import option

Item = TypeVar("Item")
Result = TypeVar("Result")

# So many small items are queued for each thread, so that a slow one leaves the others something to do.
_AHEAD = 8
_ONE_THREAD = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS")


def in_order(
    work: Callable[[Item], Result], items: Iterable[Item], threads: int, size: Callable[[Item], float]
) -> Generator[tuple[Item, Result], None, None]:
    """Yield each item with its result, in order. The caller's thread draws the items while the others work.

    An item whose `size` is above 1 is done alone and in the caller's thread, where Ctrl-C can stop it.
    """
    pending: deque[tuple[Item, Future[Result]]] = deque()
    pool = ThreadPoolExecutor(threads)

    def finished(keep: int) -> Iterator[tuple[Item, Result]]:
        while len(pending) > keep or (pending and pending[0][1].done()):
            item, future = pending.popleft()
            yield item, future.result()

    try:
        for item in items:
            if threads == 1 or size(item) > 1:
                yield from finished(keep=0)
                yield item, work(item)
            else:
                pending.append((item, pool.submit(work, item)))
                yield from finished(keep=threads * (_AHEAD if size(item) < 1 / _AHEAD else 1))
        yield from finished(keep=0)
        pool.shutdown()
    finally:
        pool.shutdown(wait=False, cancel_futures=True)


class InProcesses(Generic[Item, Result]):
    """This callable does `work` in another process. Each calling thread has its own, which lasts until `close`."""

    def __init__(self, work: Callable[[Item], Result]) -> None:
        self._work, self._lock, self._closed = work, threading.Lock(), False
        self._processes: dict[int, subprocess.Popen[bytes]] = {}

    def __call__(self, item: Item) -> Result:
        try:
            process = self._own_process()
            assert process.stdin and process.stdout
            pickle.dump((self._work, item), process.stdin, pickle.HIGHEST_PROTOCOL)
            process.stdin.flush()
            failure, result = pickle.load(process.stdout)
        except (OSError, EOFError, pickle.UnpicklingError) as error:
            raise QdotError(
                f"a worker process ended early; if memory ran out, lower {option('jobs')}"
            ) from error
        if failure:
            raise RuntimeError(f"in a worker process:\n{failure}")
        return result

    def _own_process(self) -> "subprocess.Popen[bytes]":
        with self._lock:
            if self._closed:
                raise EOFError
            if (key := threading.get_ident()) not in self._processes:
                # The worker finds the same modules as this process, and none in the working directory.
                paths = {"PYTHONPATH": os.pathsep.join(filter(None, sys.path))}
                self._processes[key] = subprocess.Popen(
                    [sys.executable, "-P", "-m", __name__],
                    stdin=subprocess.PIPE,
                    stdout=subprocess.PIPE,
                    env=os.environ | dict.fromkeys(_ONE_THREAD, "1") | paths,
                    start_new_session=True,  # Ctrl-C is for this process, which then ends the workers.
                )
            return self._processes[key]

    def close(self) -> None:
        with self._lock:
            self._closed = True
        for process in self._processes.values():
            with suppress(OSError), process:
                process.kill()


def _serve() -> None:
    """Do the work that arrives on standard input, until the other end of the pipe is gone."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    answers = os.fdopen(os.dup(sys.stdout.fileno()), "wb")
    os.dup2(sys.stderr.fileno(), sys.stdout.fileno())  # A stray print must not get into the pipe.
    with suppress(EOFError, BrokenPipeError, pickle.UnpicklingError), answers:
        while True:
            work, item = pickle.load(sys.stdin.buffer)
            answers.write(_attempt(work, item))
            answers.flush()


def _attempt(work: Callable[[Any], Any], item: Any) -> bytes:
    """Return a pickled pair of the traceback, if the work failed, and its result."""
    try:
        return pickle.dumps((None, work(item)), pickle.HIGHEST_PROTOCOL)
    except Exception:
        return pickle.dumps((traceback.format_exc(), None))


if __name__ == "__main__":
    _serve()
