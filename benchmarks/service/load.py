"""Many ten-storey buildings at 100 Hz, in half-second packets, each with a subscriber.

Every subscriber takes every sample of the default fields. Latency runs from when a packet was due
to be sent, so a generator that is held up counts against the service. Each building is first
fed between half and one and a half times `--age` of samples, so that by default they are out of
step and past their first, costlier fits, like a fleet in service. With `--age 0` all start to learn
at once, and fit their models at the same instants.
"""

import argparse
import asyncio
import math
import time
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
import uvloop

from benchmarks.service.rig import (
    Gateway,
    Rig,
    Subscriber,
    Traffic,
    milliseconds,
    print_header,
    print_row,
    running,
    stolen_seconds,
)

TARGET_SECONDS = 0.25
_GRACE_SECONDS = 10.0  # after the run; a packet not seen by then counts as never seen

HEADER = (
    "Buildings",
    "Started",
    "Seconds",
    "Median, ms",
    "99%, ms",
    "Worst, ms",
    "Within 250 ms, %",
    "Packets in flight: middle, end",
    "Cores: API, worker, Valkey, generator",
    "Cores withheld by the host",
    "MB: API, worker, Valkey",
)


@dataclass(frozen=True)
class Outcome:
    buildings: int
    seconds: float
    latencies: list[float]
    in_flight: tuple[int, int]
    cores: dict[str, float]
    stolen: float
    megabytes: dict[str, float]

    @property
    def in_time(self) -> float:
        return float(np.mean(np.array(self.latencies) <= TARGET_SECONDS))

    def print(self, age: float) -> None:
        print_row(
            self.buildings,
            "apart" if age else "together",
            f"{self.seconds:g}",
            *milliseconds(self.latencies, 50, 99, 100),
            f"{100 * self.in_time:.2f}",
            ", ".join(map(str, self.in_flight)),
            ", ".join(f"{share:.2f}" for share in self.cores.values()),
            f"{self.stolen:.2f}",
            ", ".join(f"{size:.0f}" for size in self.megabytes.values()),
        )


def measure(buildings: int, args: argparse.Namespace) -> Outcome:
    traffic = Traffic(args.seconds + 2 * args.age)
    with running(traffic, precision=args.precision, workers=args.workers) as rig:
        names = [f"b{number}" for number in range(buildings)]
        ages = np.random.default_rng(1).uniform(args.age / 2, 3 * args.age / 2, buildings)
        sent = (ages // traffic.packet_seconds + 1).astype(int).tolist()
        for name in names:
            rig.register(name, alarms={"silence": None})  # the first wait while the rest are fed
        for first in range(0, buildings, 10):
            group = {names[i]: range(sent[i]) for i in range(buildings)[first:][:10]}
            uvloop.run(rig.feed(group, joined=20))
            rig.settle()
        return uvloop.run(_drive(rig, names, sent, args.seconds, args.query))


async def _drive(
    rig: Rig, names: list[str], sent: list[int], seconds: float, query: str
) -> Outcome:
    subscribers = [await Subscriber.open(rig.server, name, query) for name in names]
    gateways = [await Gateway.open(rig.server, name) for name in names]
    step = rig.traffic.packet_seconds
    packets = round(seconds / step)
    began, used = time.perf_counter() + 0.5, rig.cpu_seconds()
    stolen = stolen_seconds()

    async def send(index: int) -> None:
        for number in range(sent[index], sent[index] + packets):
            due = began + (number - sent[index] + index / len(names)) * step
            await asyncio.sleep(due - time.perf_counter())
            subscribers[index].expected.append((rig.traffic.last_time(number), due))
            await gateways[index].post(rig.traffic.packet(number, names[index]))
        await subscribers[index].caught_up()

    async def in_flight_at(moment: float) -> int:
        await asyncio.sleep(began + moment - time.perf_counter())
        due = min((time.perf_counter() - began) / step, packets) * len(names)
        return max(round(due) - sum(len(s.latencies) for s in subscribers), 0)

    sending = asyncio.gather(*map(send, range(len(names))))
    in_flight = (await in_flight_at(seconds / 2), await in_flight_at(seconds))
    cores = {name: (now - used[name]) / seconds for name, now in rig.cpu_seconds().items()}
    stolen = (stolen_seconds() - stolen) / seconds
    with suppress(TimeoutError):
        await asyncio.wait_for(sending, _GRACE_SECONDS)
    if any(subscriber.gaps for subscriber in subscribers):
        raise RuntimeError("a subscriber was given a gap")
    for gateway, subscriber in zip(gateways, subscribers, strict=True):
        gateway.close()
        await subscriber.close()
    latencies = [latency for subscriber in subscribers for latency in subscriber.latencies]
    latencies += [math.inf] * (packets * len(names) - len(latencies))
    return Outcome(len(names), seconds, latencies, in_flight, cores, stolen, rig.megabytes())


def add_options(parser: argparse.ArgumentParser, seconds: float) -> None:
    parser.add_argument("--seconds", type=float, default=seconds)
    parser.add_argument("--age", type=float, default=170, help="mean seconds fed beforehand")
    parser.add_argument("--workers", type=int, default=1)
    parser.add_argument("--query", default="", help="of the subscriptions, as fields=base_shear")
    parser.add_argument("--precision", choices=["double", "single"], default="double")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--buildings", type=int, default=200)
    add_options(parser, seconds=600)
    args = parser.parse_args()
    print_header(*HEADER)
    measure(args.buildings, args).print(args.age)


if __name__ == "__main__":
    main()
