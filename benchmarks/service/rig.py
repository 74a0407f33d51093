"""A service to measure, with gateways and subscribers that leave it most of the processor."""

from __future__ import annotations

import asyncio
import tempfile
import time
import zlib
from collections import deque
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import httpx
import numpy as np
import orjson
import psutil
import uvloop
from websockets.asyncio.client import ClientConnection, connect

from benchmarks.scenarios import misjudged, ten_storey
from estimators.simulation import Wind, simulate
from tests.support.servers import Server, serve, wait_until

RATE = 100
EPOCH = 1.7e9
_WARM_UP_SECONDS = 150
_OFFSETS = 200


class Traffic:
    """The ten-storey, 14-channel building in wind, as packets that are already JSON."""

    def __init__(self, seconds: float, packet_seconds: float = 0.5) -> None:
        true = ten_storey(sample_rate=RATE)
        record = simulate(
            true, max(seconds, _WARM_UP_SECONDS) + _OFFSETS * packet_seconds, Wind(speed=20), seed=1
        )
        self.building = misjudged(true, record, seed=1).model_dump(mode="json")
        self.packet_seconds, self.samples = packet_seconds, round(packet_seconds * RATE)
        self._names = [sensor.name for sensor in true.sensors]
        self._record = record.samples
        self._channels = [self._encode(i, 1) for i in range(len(self._record) // self.samples)]

    def _encode(self, first: int, count: int) -> bytes:
        block = self._record[first * self.samples : (first + count) * self.samples]
        return orjson.dumps(dict(zip(self._names, block.T.tolist(), strict=True)))

    def packet(self, number: int, building: str = "", count: int = 1) -> bytes:
        """`count` packets as one. Each building starts at another place in the record."""
        first = number + zlib.crc32(building.encode()) % _OFFSETS
        channels = self._channels[first] if count == 1 else self._encode(first, count)
        return b'{"start":%r,"channels":%s}' % (EPOCH + number * self.packet_seconds, channels)

    def last_time(self, number: int) -> float:
        return EPOCH + (number + 1) * self.packet_seconds - 1 / RATE


@dataclass
class Rig:
    server: Server
    http: httpx.Client
    traffic: Traffic

    def register(self, name: str, **changes: Any) -> None:
        self.http.put(
            f"/v1/buildings/{name}", json=self.traffic.building | changes
        ).raise_for_status()

    def processes(self) -> dict[str, list[psutil.Process]]:
        api = psutil.Process(self.server.pid)
        workers = [child for child in api.children() if "worker" in child.cmdline()]
        others = [child for child in api.children() if child not in workers]
        return {"API": [api], "worker": workers, "Valkey": others}

    def cpu_seconds(self) -> dict[str, float]:
        """Valkey's includes the children that rewrite its file."""
        used = {n: sum(sum(p.cpu_times()[:4]) for p in ps) for n, ps in self.processes().items()}
        return used | {"generator": time.process_time()}

    def megabytes(self) -> dict[str, float]:
        return {n: sum(p.memory_info().rss for p in ps) / 1e6 for n, ps in self.processes().items()}

    def metric(self, name: str) -> float:
        """Summed over its labels."""
        lines = self.http.get("/metrics").text.splitlines()
        prefixes = (f"swayline_{name} ", f"swayline_{name}{{")
        return sum(float(line.split()[-1]) for line in lines if line.startswith(prefixes))

    async def feed(self, packets: dict[str, range], joined: int = 1) -> None:
        """Send each building its packets, `joined` at a time, as fast as they are taken."""

        async def send(name: str) -> None:
            gateway = await Gateway.open(self.server, name)
            for number in packets[name][::joined]:
                count = min(joined, packets[name].stop - number)
                await gateway.post(self.traffic.packet(number, name, count))
            gateway.close()

        await asyncio.gather(*map(send, packets))

    def settle(self) -> None:
        def empty() -> bool:
            time.sleep(0.2)  # a scrape reads every building
            return self.metric("backlog_packets") == 0

        wait_until(empty, "the backlog to empty", 600)


@contextmanager
def running(traffic: Traffic, **settings: object) -> Iterator[Rig]:
    """`swayline serve` with durable writes, once its filter has been compiled and loaded."""
    with (
        tempfile.TemporaryDirectory() as folder,
        serve(Path(folder), log_level="warning", request_rate=1e6, **settings) as server,
        httpx.Client(base_url=server.url, timeout=120) as http,
    ):
        rig = Rig(server, http, traffic)
        rig.register("warm-up")
        packets = min(int(_WARM_UP_SECONDS / traffic.packet_seconds), 3000)
        uvloop.run(rig.feed({"warm-up": range(packets)}))
        rig.settle()
        http.delete("/v1/buildings/warm-up")
        yield rig


class Gateway:
    """POSTs on one kept-alive connection. A full HTTP client would cost as much as the API."""

    def __init__(self, streams: tuple[asyncio.StreamReader, asyncio.StreamWriter], name: str):
        self._reader, self._writer = streams
        self._head = f"POST /v1/buildings/{name}/frames HTTP/1.1\r\nHost: 127.0.0.1\r\n".encode()

    @classmethod
    async def open(cls, server: Server, name: str) -> Gateway:
        return cls(await asyncio.open_connection("127.0.0.1", server.port), name)

    async def post(self, body: bytes) -> None:
        self._writer.write(b"%sContent-Length: %d\r\n\r\n%s" % (self._head, len(body), body))
        head = await self._reader.readuntil(b"\r\n\r\n")
        length = int(head.partition(b"content-length: ")[2].partition(b"\r")[0])
        answer = await self._reader.readexactly(length)
        if not head.startswith(b"HTTP/1.1 202"):
            raise RuntimeError(f"a packet was refused: {answer.decode()}")

    def close(self) -> None:
        self._writer.close()


class Subscriber:
    """Receives whole messages, and decodes only their times."""

    def __init__(self, socket: ClientConnection) -> None:
        self.socket = socket
        self.expected: deque[tuple[float, float]] = deque()  # a sample's time, and when it was due
        self.latencies: list[float] = []
        self.rows = self.gaps = 0
        self.arrived = asyncio.Event()
        self.reading = asyncio.create_task(self._read())

    @classmethod
    async def open(cls, server: Server, name: str, query: str = "") -> Subscriber:
        url = f"{server.ws_url}/v1/buildings/{name}/live?{query}"
        return cls(await connect(url, compression=None, proxy=None, open_timeout=120))

    async def caught_up(self) -> None:
        while self.expected:
            self.arrived.clear()
            await self.arrived.wait()

    async def close(self) -> None:
        self.reading.cancel()
        self.socket.transport.abort()

    async def _read(self) -> None:
        while True:
            message = await self.socket.recv(decode=False)
            now = time.perf_counter()
            self.gaps += message.startswith(b'{"type":"gap"')
            if message.startswith(b'{"type":"estimates"'):
                times = orjson.loads(message[message.index(b"[") : message.index(b"]") + 1])
                self.rows += len(times)
                while self.expected and self.expected[0][0] <= times[-1] + 1e-4:
                    self.latencies.append(now - self.expected.popleft()[1])
                self.arrived.set()


def stolen_seconds() -> float:
    """Processor time that a virtual machine wanted and did not get."""
    return float(getattr(psutil.cpu_times(), "steal", 0))


def milliseconds(latencies: Sequence[float], *percentiles: float) -> list[str]:
    found = np.percentile(latencies, percentiles, method="higher")
    return [f"{1e3 * value:.1f}" if np.isfinite(value) else "never" for value in found]


def print_header(*names: str) -> None:
    print_row(*names)
    print("|" + "---:|" * len(names), flush=True)


def print_row(*cells: object) -> None:
    print("|", " | ".join(map(str, cells)), "|", flush=True)
