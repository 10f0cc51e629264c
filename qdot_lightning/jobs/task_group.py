"""A task group consists of the copies of one command that srun or torchrun starts.

The first task alone reads the overrides, chooses directories and runs the sweep. It hands each training to the others
as a `JobSpec`, so they cannot disagree on a time stamp, a random trial or which jobs are finished.
"""

import itertools
import json
import os
import socket
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import asdict, replace
from datetime import timedelta
from functools import partial
from typing import Any

from qdot_lightning.errors import QdotError
from qdot_lightning.jobs.child import JobSpec, run_child
from qdot_lightning.jobs.cluster import Task

_JOIN_S = 600  # The tasks wait this many seconds for each other before a training, and then give up.
_LEAVE_S = 30  # The first task waits this many seconds for its last message to be taken. A call to the store does too.


def _wait(condition: Callable[[], object], limit_s: float) -> bool:
    """Wait until `condition` holds, and return whether it did within `limit_s` seconds.

    This polls, since a signal cannot interrupt torch's own ways of waiting.
    """
    deadline = time.monotonic() + limit_s
    while not condition():
        if time.monotonic() > deadline:
            return False
        time.sleep(0.1)
    return True


def _listens(address: tuple[str, int]) -> bool:
    with suppress(OSError), socket.create_connection(address, timeout=5):
        return True
    return False


class TaskGroup:
    """A `TaskGroup` runs each training on all tasks, which exchange messages through torch's key-value store.

    With one task, which is the usual case, it needs no store and only runs each job spec.
    """

    def __init__(self) -> None:
        self.task = Task.of_this_process()
        self.size = self.task.count or 1
        self._posted = 0
        self._store: Any = None

    def _meet(self) -> None:
        """Connect to the store. The first task hosts it, unless torchrun's agent already does."""
        from torch import distributed

        host, port = self.task.meeting_place()
        hosts = self.task.leads and os.environ.get("TORCHELASTIC_USE_AGENT_STORE") != "True"
        if not hosts and not _wait(partial(_listens, (host, port)), _JOIN_S):
            raise QdotError(
                f"the first task does not answer at {host}:{port}; see its output, or set MASTER_ADDR"
            )
        try:
            store = distributed.TCPStore(
                host, port, is_master=hosts, timeout=timedelta(seconds=_LEAVE_S), wait_for_workers=False
            )
        except RuntimeError as error:
            raise QdotError(
                f"the tasks cannot meet at {host}:{port}; set MASTER_PORT to a free one"
            ) from error
        self._store = distributed.PrefixStore(f"qdot/{os.environ.get('TORCHELASTIC_RESTART_COUNT')}", store)

    def _post(self, message: dict[str, Any], limit_s: float) -> bool:
        """Send a message to the other tasks, and return whether all have taken it within `limit_s` seconds."""
        if self._store is None:
            self._meet()
        number, self._posted = self._posted, self._posted + 1
        self._store.set(f"message/{number}", json.dumps(message))
        return _wait(lambda: self._store.add(f"taken/{number}", 0) >= self.size - 1, limit_s)

    def _work(self, number: int, spec: JobSpec, per_node: int, port: int) -> None:
        """Run this task's part of the training that message `number` announced.

        A failure is passed on to all tasks, whose ranks would otherwise wait for the one that is gone.
        """
        key = f"failure/{number}"

        def check_others() -> None:
            if self._store.check([key]):
                raise QdotError(self._store.get(key).decode())

        try:
            run_child(spec, self.task.environment(per_node, port), check_others)
        except QdotError as error:
            # The task that fails first knows the cause, so its message is the one that is kept.
            cause = self._store.compare_set(key, "", str(error)).decode()
            if cause == str(error):
                raise
            raise QdotError(cause) from error

    def run(self, spec: JobSpec) -> None:
        """Run one training on all tasks. Only the first task calls this."""
        trainer = spec.config["trainer"]
        nodes, per_node = self.task.layout(trainer)
        self.size = nodes * per_node
        if self.size == 1:
            run_child(spec, self.task.environment())
            return
        if per_node > 1 and trainer["devices"] in ("auto", -1):
            spec = replace(spec, config=spec.config | {"trainer": trainer | {"devices": per_node}})
        # Each training gets a new port, so that none finds the ranks of another.
        with socket.socket() as probe:
            probe.bind(("", 0))
            port = probe.getsockname()[1]
        if not self._post({"spec": asdict(spec), "per_node": per_node, "port": port}, _JOIN_S):
            raise QdotError(
                f"not all {self.size} tasks came within {_JOIN_S} s; start them with srun or torchrun"
            )
        self._work(self._posted - 1, spec, per_node, port)

    def follow(self) -> None:
        """Run the first task's job specs until it ends. The first task alone reports a training's failure."""
        self._meet()
        try:
            for number in itertools.count():
                _wait(partial(self._store.check, [f"message/{number}"]), float("inf"))
                message = json.loads(self._store.get(f"message/{number}"))
                with suppress(RuntimeError):  # The first task may leave as soon as it has counted this one.
                    self._store.add(f"taken/{number}", 1)
                if "spec" not in message:
                    break
                with suppress(QdotError):
                    self._work(number, JobSpec(**message["spec"]), message["per_node"], message["port"])
        except RuntimeError as error:
            raise QdotError("the first task has gone; see its output") from error
        if message["error"]:
            raise QdotError(f"the first task failed: {message['error']}")

    def dismiss(self, error: object = None) -> None:
        """Tell the other tasks that no more trainings will come, and pass on the error if one is the reason."""
        if self.task.leads and self.size > 1:
            with suppress(QdotError, RuntimeError):
                self._post({"error": error and str(error)}, _LEAVE_S)


_current: list[TaskGroup] = []


@contextmanager
def joined() -> Iterator[TaskGroup]:
    """Yield this process's task group. Uses may nest, and the outermost one dismisses the group."""
    if _current:
        yield _current[0]
        return
    _current.append(group := TaskGroup())
    try:
        yield group
    except Exception as error:
        group.dismiss(error)
        raise
    else:
        group.dismiss()
    finally:
        _current.clear()
