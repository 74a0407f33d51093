"""The child process that computes jobs. Its arguments are a priority, and the sockets.

It unpickles only what its parent sends, over sockets that no other process can reach.
"""

import os
import pickle
import socket
import struct
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Literal

Priority = Literal["low", "idle"]

_LENGTH = struct.Struct("<Q")
_NICENESS = 5  # packets go first, yet jobs get a quarter of a core that another program fills
_HIGHEST_NICENESS = 19
_TURN_SECONDS = 0.5  # s for which a job has the interpreter to itself


def send(connection: socket.socket, message: bytes) -> None:
    connection.sendall(_LENGTH.pack(len(message)) + message)


def receive(connection: socket.socket) -> bytes:
    (length,) = _LENGTH.unpack(_read(connection, _LENGTH.size))
    return _read(connection, length)


def _read(connection: socket.socket, count: int) -> bytes:
    data = b""
    while len(data) < count:
        # In one call if possible, since each must win the interpreter back.
        if not (part := connection.recv(count - len(data), socket.MSG_WAITALL)):
            raise EOFError
        data += part
    return data


class _Turns:
    """Jobs run one after another, but none waits for one that has overrun."""

    def __init__(self) -> None:
        self._began: dict[int, float] = {}  # by thread
        self._changed = threading.Condition()

    @contextmanager
    def take(self) -> Iterator[None]:
        with self._changed:
            while (left := self._latest() + _TURN_SECONDS - time.monotonic()) > 0:
                self._changed.wait(left)
            self._began[threading.get_ident()] = time.monotonic()
        try:
            yield
        finally:
            with self._changed:
                del self._began[threading.get_ident()]
                self._changed.notify()

    def _latest(self) -> float:
        return max(self._began.values(), default=-_TURN_SECONDS)


def _serve(connection: socket.socket, turns: _Turns) -> None:
    with connection, suppress(OSError, EOFError):
        while True:
            request, reply = receive(connection), b""
            # The parent repeats a job that fails, and reports the error with its building.
            with turns.take(), suppress(Exception):
                reply = pickle.dumps(pickle.loads(request)(), pickle.HIGHEST_PROTOCOL)
            send(connection, reply)


def main() -> None:
    priority, *files = sys.argv[1:]
    os.nice(_NICENESS if priority == "low" else _HIGHEST_NICENESS)
    if priority == "idle" and sys.platform == "linux":
        with suppress(OSError):  # a sandbox may forbid it
            os.sched_setscheduler(0, os.SCHED_IDLE, os.sched_param(0))
    turns = _Turns()
    for file in files:
        threading.Thread(target=_serve, args=[socket.socket(fileno=int(file)), turns]).start()
    # The kernel closes the parent's end of this however the parent ends, even by SIGKILL.
    sys.stdin.buffer.read()
    os._exit(0)


if __name__ == "__main__":
    main()
