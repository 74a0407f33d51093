"""The recent samples that identification works on, decimated if the rate is very high."""

from collections.abc import Mapping

import numpy as np

from estimators.arrays import Array
from estimators.chunks import Chunker
from estimators.state import State, StateCache

_TAPS_PER_OUTPUT = 24  # flat to 0.4 of the new rate, and 80 dB down from 0.6


class SampleBuffer:
    """Samples are sealed in chunks, so that saving rewrites only the open one."""

    def __init__(self, channels: int, decimation: int) -> None:
        self._decimation = decimation
        self.chunk = max(128, 4 * decimation)  # samples taken in
        self._nothing, self._chunker = np.empty((0, channels)), Chunker(self.chunk, channels)
        self.clear()

    def clear(self) -> None:
        self._sealed = StateCache({})  # numbered in order
        self._next = 0
        self._tail = self._nothing
        self._chunker.clear()

    def append(self, samples: Array) -> None:
        for chunk in self._chunker.add(samples):
            self._sealed.add(
                str(self._next), self._decimate(chunk) if self._decimation > 1 else chunk
            )
            self._next += 1

    @property
    def chunks(self) -> list[Array]:
        """The sealed samples, oldest first."""
        return list(self._sealed.named().values())

    def chunks_in(self, samples: int) -> int:
        """How many chunks hold so many samples, after decimation."""
        return samples * self._decimation // self.chunk

    def drop(self, chunks: int) -> None:
        """Let go of the oldest."""
        self._sealed = StateCache(dict(list(self._sealed.named().items())[max(chunks, 0) :]))

    def take(self, keep: int) -> Array:
        """All sealed samples. Only the last `keep` of them stay."""
        chunks = self.chunks
        self.drop(len(chunks) - self.chunks_in(keep))
        return np.concatenate([self._nothing, *chunks])

    def _decimate(self, chunk: Array) -> Array:
        factor = self._decimation
        reach = _TAPS_PER_OUTPUT * factor
        tail = self._tail if len(self._tail) else np.full((reach, chunk.shape[1]), np.nan)
        raw = np.concatenate([tail, chunk])
        self._tail = raw[-reach:].copy()
        missing = np.isnan(raw)
        for channel in np.flatnonzero(missing.any(axis=0) & ~missing.all(axis=0)):
            # So far above the band of interest, a straight line bridges a short gap well.
            gaps, kept = np.flatnonzero(missing[:, channel]), np.flatnonzero(~missing[:, channel])
            raw[gaps, channel] = np.interp(gaps, kept, raw[kept, channel])
        taps = np.sinc(np.arange(-reach // 2, reach // 2 + 1) / factor) * np.kaiser(reach + 1, 8)
        starts = range(factor - 1, self.chunk, factor)
        decimated = np.array([taps @ raw[start : start + reach + 1] for start in starts])
        centres = missing[reach // 2 + factor // 2 :][: self.chunk]
        decimated[centres.reshape(len(starts), factor, -1).all(axis=1)] = np.nan
        scaled: Array = decimated / taps.sum()
        return scaled

    def save(self, prefix: str = "") -> State:
        sealed = self._sealed.named(prefix)
        return {prefix + "open": self._chunker.open, prefix + "tail": self._tail, **sealed}

    def restore(self, state: Mapping[str, Array]) -> None:
        self._tail = state["tail"]
        self._chunker.restore(state["open"])
        numbers = sorted(int(name) for name in state if name.isdigit())
        self._sealed = StateCache({str(number): state[str(number)] for number in numbers})
        self._next = max(numbers, default=-1) + 1
