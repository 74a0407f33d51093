"""Cutting a stream of rows into chunks of one length, so that saving rewrites only the open one."""

import numpy as np

from estimators.arrays import Array


class Chunker:
    """It fills each chunk in place: growing arrays would fragment a heap of many buildings."""

    def __init__(self, length: int, width: int) -> None:
        self._shape = length, width
        self.clear()

    def clear(self) -> None:
        self._chunk, self.filled = np.empty(self._shape), 0

    @property
    def open(self) -> Array:
        """(filled, width): the rows after the last whole chunk. Later rows do not change it."""
        return self._chunk[: self.filled]

    def add(self, rows: Array) -> list[Array]:
        """Take (n, width). Returns the chunks that they complete."""
        whole, length = [], self._shape[0]
        while (end := self.filled + len(rows)) >= length:
            room = length - self.filled
            self._chunk[self.filled :], rows = rows[:room], rows[room:]
            whole.append(self._chunk)
            self.clear()
        self._chunk[self.filled : end], self.filled = rows, end
        return whole

    def restore(self, rows: Array) -> None:
        """Go on from `open`."""
        self.clear()
        self.add(rows)
