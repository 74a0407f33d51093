"""Files that hold only environment channels, at times of their own."""

from collections.abc import Iterator, Sequence
from heapq import merge
from itertools import groupby
from typing import NamedTuple

import numpy as np

from service.building import Building
from service.packets import Packet
from service.pipeline.environment import CARRY_SECONDS
from service.records.tracks import Track


class _Reading(NamedTuple):
    time: float
    name: str
    value: float


def with_readings(
    packets: Iterator[Packet], tracks: Sequence[Track], building: Building
) -> Iterator[Packet]:
    """The packets, with each reading in its nearest row. One from a gap goes to the row after."""
    rate, readings = building.sample_rate, _in_order(tracks)
    channels = {channel.name: channel for channel in building.environment}
    ahead = next(readings, None)
    for packet in packets:
        added = {}
        while ahead and (row := round((ahead.time - packet.start) * rate)) < len(packet):
            channel = channels[ahead.name]
            # In a gap, a logger's code for a failed reading must not displace the last good one.
            if row >= 0 or (
                packet.start - ahead.time <= CARRY_SECONDS[channel.quantity]
                and not np.isnan(channel.convert(np.array(ahead.value)))
            ):
                if ahead.name not in added:
                    added[ahead.name] = np.full(len(packet), np.nan)
                added[ahead.name][max(row, 0)] = ahead.value
            ahead = next(readings, None)
        yield Packet(packet.start, {**packet.channels, **added})


def readings_alone(tracks: Sequence[Track]) -> Iterator[Packet]:
    """A packet for each time."""
    for time, group in groupby(_in_order(tracks), lambda reading: reading.time):
        yield Packet(time, {reading.name: np.array([reading.value]) for reading in group})


def _in_order(tracks: Sequence[Track]) -> Iterator[_Reading]:
    return iter(merge(*map(_readings, tracks), key=lambda reading: reading.time))


def _readings(track: Track) -> Iterator[_Reading]:
    last = -np.inf
    for rows in filter(len, track.read()):
        assert rows.times is not None
        steps = np.diff(rows.times, prepend=last)
        if (steps < 0).any():
            row = int((steps < 0).argmax())
            problem = f"the time goes back {-steps[row]:.6g} s; sort the rows by time"
            raise track.error(problem, rows.places[row])
        last = rows.times[-1]
        for row, column in np.argwhere(~np.isnan(rows.values)).tolist():
            time, value = float(rows.times[row]), float(rows.values[row, column])
            yield _Reading(time, track.sensors[column], value)
