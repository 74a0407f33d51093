"""A child process that computes jobs, as its parent sees it. `job_process.py` is its other side."""

import logging
import os
import pickle
import socket
import subprocess
import sys
import threading
from contextlib import suppress
from typing import Any

from estimators.jobs import Job
from service.worker import job_process

log = logging.getLogger(__name__)

# Jobs that the child holds at once. One is on its way while another runs, and a very large
# building's leaves room for the others'.
CONNECTIONS = 3
_TRIES = 2  # of a job during which the child dies


class JobChild:
    """It starts with its first job, and again if it dies. Each connection is for one thread."""

    def __init__(self, priority: job_process.Priority) -> None:
        self._priority, self._lock = priority, threading.Lock()
        self._running: _Process | None = None
        self._closed = False

    @property
    def ready(self) -> bool:
        """Whether it is running and has finished a job, and so has loaded its code."""
        return (running := self._running) is not None and running.ready

    @property
    def pid(self) -> int | None:
        return running.process.pid if (running := self._running) else None

    def compute(self, job: Job[Any], connection: int) -> None:
        """A job that fails is left undone."""
        for _ in range(_TRIES):
            if job.done or (running := self._start()) is None:
                return
            request = pickle.dumps(job.compute, pickle.HIGHEST_PROTOCOL)
            try:
                job_process.send(running.connections[connection], request)
                reply = job_process.receive(running.connections[connection])
            except (OSError, EOFError):
                self._discard(running)
                continue
            running.ready = True
            if reply:
                job.deliver(pickle.loads(reply))
            return

    def close(self) -> None:
        with self._lock:
            self._closed, running, self._running = True, self._running, None
        if running:
            running.end()

    def _start(self) -> "_Process | None":
        with self._lock:
            if self._running is None and not self._closed:
                self._running = _Process(self._priority)
            return self._running

    def _discard(self, running: "_Process") -> None:
        with self._lock:
            if self._running is not running:
                return
            self._running = None
        log.error("the process for fits ended, and is replaced", extra={"status": running.end()})


class _Process:
    def __init__(self, priority: job_process.Priority) -> None:
        pairs = [socket.socketpair() for _ in range(CONNECTIONS)]
        self.connections, self.ready = [ours for ours, _ in pairs], False
        files = [theirs.fileno() for _, theirs in pairs]
        try:
            # In a group of its own, so that Ctrl-C reaches only us.
            self.process = subprocess.Popen(
                [sys.executable, "-P", "-m", job_process.__name__, priority, *map(str, files)],
                stdin=subprocess.PIPE,
                env=os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)},
                pass_fds=files,
                process_group=0,
            )
        finally:
            for _, theirs in pairs:
                theirs.close()

    def end(self) -> int:
        """Returns its exit status."""
        self.process.kill()
        self.process.communicate()
        for connection in self.connections:
            with suppress(OSError):
                connection.close()
        return self.process.returncode
