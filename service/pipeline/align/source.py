"""Channels that arrive together, from one gateway: their packets put in order, each used once."""

from __future__ import annotations

from bisect import insort
from copy import deepcopy
from dataclasses import dataclass, field, replace

import numpy as np

from estimators.arrays import Array
from service.building import StreamPolicy
from service.pipeline.align.clock import Clock, Correction
from service.pipeline.align.grid import Counters, Grid
from service.pipeline.align.track import TAIL, Track

STRAY_SECONDS = 60.0  # a lone packet this far ahead of a stream that goes on is mistimed
_REMEMBERED_HOLES = 16
_MOST_STAMPED_LATE = 4  # packets in a row
_SLIPS_OF_A_RATE = 2  # after so many small gaps in a row, a slow clock is likelier than loss


@dataclass(eq=False)
class Context:
    """What the sources of one building share."""

    grid: Grid
    counters: Counters
    policy: StreamPolicy
    channels: int


@dataclass(eq=False)
class Piece:
    """One source's share of a packet."""

    start: float
    arrived: float
    values: Array  # (samples, the source's channels)
    overtaken: bool = False  # earlier samples have arrived since


@dataclass
class History:
    present: bool = True  # False once given up on: nothing waits for it until it returns
    used: float = 0.0  # arrival of the last packet that brought new samples
    heard: float = 0.0  # arrival of the last packet
    slips: int = 0
    holes: list[list[float]] = field(default_factory=list)  # rows given up on, from and to
    # The latest run of packets from behind the stream: where it ends, its samples counted as
    # repeats, and whether they proved to differ from those already taken.
    behind_end: float | None = None
    behind_repeats: int = 0
    behind_differs: bool = False


@dataclass(eq=False)
class Source:
    context: Context
    columns: list[int]  # rising
    track: Track
    clock: Clock | None = None
    history: History = field(default_factory=History)
    pending: list[Piece] = field(default_factory=list)  # ahead of a hole, by start

    @property
    def deadline(self) -> float | None:
        """When the first hole is given up on. The wait starts again while it is being filled."""
        if not self.pending:
            return None
        grid, wait, first = self.context.grid, self.context.policy.wait, self.pending[0]
        since = max(min(piece.arrived for piece in self.pending), self.history.used)
        if self.clock and len(self.pending) == 1 and not first.overtaken:
            jump = first.start - grid.time(self.clock.expected)
            if jump > STRAY_SECONDS + first.arrived - self.history.used:
                # More time is claimed than has passed: only the next packet can tell if truly.
                wait = max(wait, min(1.5 * len(first.values) / grid.rate, STRAY_SECONDS))
        return since + wait

    def offer(self, piece: Piece) -> None:
        self.history.heard = piece.arrived
        if self.context.grid.origin is None or not self._place(piece):
            insort(self.pending, piece, key=lambda held: held.start)
            for held in self.pending[self.pending.index(piece) + 1 :]:
                held.overtaken |= held.start > piece.start
            if self.clock and (count := self._count_stamped_late(self.clock)):
                for _ in range(count):
                    self._append(self.pending.pop(0), self.clock.expected, self.clock)
                self.drain()
        elif self.pending and self.history.used == piece.arrived:
            self.context.counters.reordered_packets += 1
            for held in self.pending:
                held.overtaken = True
            self.drain()
            self._drop_strays(piece.arrived - self.context.policy.wait)

    def drain(self) -> None:
        while self.pending and self._place(self.pending[0]):
            del self.pending[0]

    def skip_hole(self) -> None:
        """Stop waiting for the samples before the first pending packet."""
        if not self._drop_strays(np.inf):
            self._resume(self.pending.pop(0))
        self.drain()

    def flush(self) -> None:
        if self.clock:
            self.track.flush(self.clock)

    def select(self, columns: list[int]) -> Source:
        """A source of some of the channels, with the same past."""
        places = [self.columns.index(column) for column in columns]
        pending = [replace(piece, values=piece.values[:, places]) for piece in self.pending]
        clock, history = deepcopy((self.clock, self.history))
        return Source(self.context, columns, self.track.select(places), clock, history, pending)

    def absorb(self, other: Source) -> bool:
        """Take over channels that have come in one packet with these, if nothing is lost by it."""
        if self.clock is None or self.pending or other.pending or other.track.held:
            return False
        level = other.clock is not None and other.clock.place == self.clock.place
        level = level and other.track.frontier == self.track.frontier
        # With rough timestamps, a channel that was left out cannot find its own place again.
        if not level and other.history.present and self.clock.steady:
            return False
        tail = other.track.tail if level else np.full_like(other.track.tail, np.nan)
        self.track.widen(tail, np.argsort(self.columns + other.columns))
        self.columns = sorted(self.columns + other.columns)
        return True

    def _place(self, piece: Piece) -> bool:
        """Use or discard a packet. False if it has to wait for earlier samples."""
        clock, grid, policy = self.clock, self.context.grid, self.context.policy
        if clock is None:
            self._resume(piece)
            return True
        stamp = grid.position(piece.start)
        lead = clock.lead(stamp)
        if abs(lead) < 0.5:
            self.history.slips = 0
            self._append(piece, stamp, clock)
            return True
        tolerance = clock.tolerance(policy.jitter * grid.rate, len(piece.values))
        whole = clock.is_whole(lead)
        if lead < 0:
            self._place_overlap(piece, -lead, tolerance, clock)
        elif lead <= tolerance and not (whole and self.history.slips < _SLIPS_OF_A_RATE):
            self._append(piece, stamp, clock)
        elif stamp <= grid.cursor + (0 if self.history.present else policy.max_gap * grid.rate):
            self._resume(piece)  # the rows of the hole have gone by
        else:
            return False
        return True

    def _count_stamped_late(self, clock: Clock) -> int:
        """How many pending packets only seem to follow a hole, as the newest one shows."""
        *earlier, newest = self.pending[: _MOST_STAMPED_LATE + 2]
        if not 0 < len(earlier) <= _MOST_STAMPED_LATE or any(p.overtaken for p in earlier):
            return 0
        grid, last = self.context.grid, earlier[-1]
        lead = clock.lead(grid.position(newest.start)) - sum(len(p.values) for p in earlier)
        tolerance = clock.tolerance(self.context.policy.jitter * grid.rate, len(newest.values))
        overlap = round(len(last.values) - (newest.start - last.start) * grid.rate / clock.step)
        if abs(lead) > tolerance or overlap < 1:
            return 0
        # By their timestamps the last two overlap. If truly, they have samples in common.
        for count in range(max(overlap - 1, 1), overlap + 2):
            ends = last.values[-count:][: len(newest.values)]
            if not (abs(ends - newest.values[: len(ends)]) > 0).any():
                return 0
        return len(earlier)

    def _place_overlap(self, piece: Piece, back: float, tolerance: float, clock: Clock) -> None:
        """A packet that starts `back` samples early: sent again, or stamped early."""
        stamp, values = self.context.grid.position(piece.start), piece.values
        count = round(back)
        verdict = self.track.overlaps(values, count)
        if not verdict and not clock.is_whole(back) and back - tolerance < len(values) + TAIL:
            nearby = range(max(round(back - tolerance), 1), round(back + tolerance) + 1)
            for guess in sorted(nearby, key=lambda guess: abs(guess - back)):
                if self.track.overlaps(values, guess):
                    count, verdict = guess, True
                    break
        if not verdict and back <= tolerance and not (clock.proven and clock.is_whole(back)):
            self._append(piece, stamp, clock)
            return
        self._discard(stamp, min(count, len(values)), tolerance, clock)
        if verdict is not None:
            self.history.behind_differs = not verdict
        if count < len(values):
            self._append(replace(piece, values=values[count:]), stamp + count * clock.step, clock)

    def _discard(self, stamp: float, count: int, tolerance: float, clock: Clock) -> None:
        history, counters, width = self.history, self.context.counters, len(self.columns)
        end = stamp + count * clock.step
        missed = sum(max(min(end, to) - max(stamp, since), 0) for since, to in history.holes)
        late = min(round(missed / clock.step), count)
        counters.late_samples += late * width
        counters.repeated_samples += (count - late) * width
        if history.behind_end is None or abs(stamp - history.behind_end) > tolerance:
            history.behind_repeats, history.behind_differs = 0, False
        history.behind_end = end
        history.behind_repeats += count - late

    def _append(self, piece: Piece, stamp: float, clock: Clock) -> None:
        grid, history, length = self.context.grid, self.history, len(piece.values)
        if history.behind_differs:
            self._note_clock_step(piece, stamp, clock)
        history.behind_end, history.present = None, True
        history.used = max(history.used, piece.arrived)
        # A gateway that has every channel has no other to keep in phase with.
        alone = len(self.columns) == self.context.channels
        slack = max(self.context.policy.jitter * grid.rate, 0.5) if alone else 0.0
        correction = clock.observe(stamp, length, grid.rate, slack)
        if correction is not Correction.SMOOTH:
            self.context.counters.clock_steps += correction is Correction.PHASE
            self.track.resume(clock)
            grid.breaks.append([self.track.frontier, int(correction is Correction.RATE)])
        self.track.add(clock, piece.values)
        clock.advance(stamp, length)

    def _note_clock_step(self, piece: Piece, stamp: float, clock: Clock) -> None:
        """What looked like repeats were new samples, stamped by a clock that had been set back."""
        history, counters = self.history, self.context.counters
        lost = history.behind_repeats * len(self.columns)
        counters.clock_steps += 1
        counters.repeated_samples -= lost
        counters.late_samples += lost
        history.behind_differs = False
        if not self.track.continues(piece.values):
            self.flush()
            self.track.resume(clock)
            self.context.grid.breaks.append([self.track.frontier, 0])
        clock.expected = stamp
        clock.forget()

    def _resume(self, piece: Piece) -> None:
        grid, history = self.context.grid, self.history
        stamp = grid.position(piece.start)
        counted = False
        if self.clock is None:
            clock = self.clock = Clock(stamp, stamp)
            history.holes = [[-1e18, stamp]]
            self.track.frontier = min(int(stamp), 0)
        else:
            clock = self.clock
            self.flush()
            history.holes = [*history.holes[1 - _REMEMBERED_HOLES :], [clock.expected, stamp]]
            small = clock.lead(stamp) <= 0.045 * clock.length
            history.slips = history.slips + 1 if small else 0
            counted = clock.pass_lost_packets(stamp, len(piece.values))
        history.behind_differs = False
        if not counted:
            lone = len(piece.values) == clock.count == 1  # nothing to interpolate between
            clock.restart(stamp, snap=lone or len(self.columns) == self.context.channels)
        self.track.resume(clock)
        self._append(piece, stamp, clock)

    def _drop_strays(self, arrived_by: float) -> bool:
        if self.clock is None or not self.pending:
            return False
        starts = [self.context.grid.time(self.clock.expected), *(p.start for p in self.pending)]
        apart = np.diff([*starts, np.inf]) > STRAY_SECONDS
        strays = [
            piece
            for piece, lone in zip(self.pending, apart[:-1] & apart[1:], strict=True)
            if lone and piece.overtaken and piece.arrived <= arrived_by
        ]
        for piece in strays:
            self.pending.remove(piece)
            self.context.counters.stray_samples += piece.values.size
        return bool(strays)
