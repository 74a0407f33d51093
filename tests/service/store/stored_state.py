"""Write this release's stored-state fixture: `python -m tests.service.store.stored_state`.

Run it once, just before a release. Never rewrite or remove the file of an earlier release.
It holds an embedded server's data folder with its archive, a backup of the same, what the API
answered from them, and what a worker then made of the work that was left waiting.
"""

import asyncio
import hashlib
import json
import shutil
import tarfile
import tempfile
import threading
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, HTTPServer
from importlib.metadata import version
from pathlib import Path

import redis

from estimators.methods import METHODS
from service.operations.backup import write_backup
from service.runtime.settings import Settings
from service.store import keys, open_store
from service.store.destinations import Destination
from service.store.dump import dump
from service.store.embedded import embedded_server
from service.worker.history_keeper import HistoryKeeper
from service.worker.runner import Runner
from tests.support import quakes, servers, streams
from tests.support.sites import QUIET, Site, client, packet

FOLDER = Path(__file__).parent / "stored"
ADMIN = "the admin token of the fixture"
ROWS_COMPARED = 10
# Any motion is too much for the first storey.
ALARMED = QUIET | {"drift": [1e-9, 1, 1], "hold": 1}
_MODAL = {
    "type": "modal",
    "masses": [1e5] * 3,
    "heights": [4] * 3,
    "frequencies": [1.227, 3.437, 4.967],
    "damping_ratios": [0.02] * 3,
    "mode_shapes": [[0.445, 0.802, 1], [-1.247, -0.555, 1], [1.802, -2.247, 1]],
}
# By id: the description, the samples processed, and the samples left waiting.
BUILDINGS = {
    "latent-force": ({"alarms": ALARMED}, 45_000 - 1150, 1150),
    "lagged": ({"structure": _MODAL, "estimator": {"lag": 0.2}}, 220, 30),
    **{method: ({"estimator": {"method": method}}, 333, 30) for method in METHODS[1:]},
    "particle": ({"estimator": {"method": "particle", "particles": 500}}, 333, 30),
}
SHAKEN = "shaken"  # has had two earthquakes, of which the first has moved to the archive
_KEPT = ("appendonlydir", "archive")  # of the data folder
_NOT_STORED = ("now", "state", "worker")


def answers(site):
    """What each route says of a building."""
    found = {"building": site.http.get(site.path).json()}
    found["status"] = {k: v for k, v in site.get("status").items() if k not in _NOT_STORED}
    found["history"] = site.get("history", fields="all,frames")
    for route in ("estimate", "parameters", "parameters/history", "statistics", "alarms"):
        found[route] = site.get(route)
    if site.ask("spectra").is_success:
        found["spectra"] = site.get("spectra")
    for alarm in found["alarms"]["alarms"]:
        found[alarm["id"]] = site.get(f"alarms/{alarm['id']}/capture", fields="drift,frames")
    return found


def records(site):
    """What the routes say that releases up to 0.2.0 lacked: modes, earthquakes and raw samples."""
    found = {route: site.get(route) for route in ("modes/history", "events")}
    found["frames"] = _digest(site.get("frames", limit=100_000)["channels"])
    for event in found["events"]["events"]:
        route = f"events/{event['id']}"
        found[route] = site.get(route)
        found[f"{route}/samples"] = _digest(site.ask(f"{route}/samples").raise_for_status().text)
    return found


def _digest(value):
    return hashlib.sha256(json.dumps(value).encode()).hexdigest()


def sequel(site, last_sample):
    """The first estimates after that time, and the last parameters, once no work waits."""
    status = site.settle()
    query = {"start": last_sample + 0.001, "limit": ROWS_COMPARED}
    return {
        "samples": status["samples"],
        "estimates": site.get("history", fields="load,displacement", **query),
        "parameters": site.get("parameters"),
    }


@contextmanager
def embedded(folder):
    """The URL of the folder's server, with no service on it."""
    with asyncio.Runner() as runner:
        server = embedded_server(folder, None)
        url = runner.run(server.__aenter__())
        try:
            yield url
        finally:
            runner.run(server.__aexit__(None, None, None))


class _Busy(BaseHTTPRequestHandler):
    """A webhook that takes nothing, so that its events stay stored."""

    def do_POST(self):
        self.send_error(503)

    def log_message(self, *_):
        pass


def _process(folder):
    wind = streams.in_wind(900)
    with HTTPServer(("127.0.0.1", 0), _Busy) as hook:
        threading.Thread(target=hook.serve_forever, daemon=True).start()
        settings = {"webhook_url": f"http://127.0.0.1:{hook.server_port}", "history_bytes": 12_000}
        with servers.serve(folder, **settings) as server, client(server) as http:
            for name, (changes, processed, _) in BUILDINGS.items():
                site, early = Site(server, http, name), processed - 100
                site.register(**changes | {"alarms": QUIET}).send(0, early, 4000, table=wind)
                # Short turns at the end leave short entries, so the file stays small.
                site.register(**changes)
                for first in range(early, processed, 20):
                    site.settle()
                    site.send(first, first + 20, table=wind)
                site.settle()
        hook.shutdown()
    # As a retention would. Those fifteen minutes of noise would be most of the fixture.
    for path in folder.glob("archive/samples/*latent-force*/*/*.parquet"):
        path.unlink()


def _shake(folder):
    """Two days apart, so that the first day's rows, capture and earthquake can leave Redis."""
    samples = quakes.record().samples.astype("f4").astype("f8")
    alarms = QUIET | {"drift": [1e-3, 1, 1, 1], "hold": 1}
    described = quakes.description(estimator=quakes.CHEAP, alarms=alarms, history={"full_rate": 1})
    with servers.serve(folder, history_bytes=12_000) as server, client(server) as http:
        site = Site(server, http, SHAKEN).register(**described)
        for shift in (0, 2 * 86400):
            quakes.send(site, quakes.ONSET - 10, quakes.ONSET + 75, samples=samples, shift=shift)
        servers.wait_until(lambda: len(site.get("events")["events"]) == 2)
        site.settle()


async def _move_old_results(url, folder):
    settings = Settings(redis_url=url, archive=str(folder / "archive"))
    async with open_store(settings) as store:
        await HistoryKeeper(store, settings).run(await store.archive.of(SHAKEN))


async def _set_one_aside(url):
    async with open_store(Settings(redis_url=url)) as store:
        await store.fleet.hold("lagged", "writer")
        journal = await store.journal("lagged")
        journal.record_failure("ValueError: an example", (await journal.read(1))[0])
        await journal.commit("writer")
        await store.fleet.release("lagged", "writer")


async def _take_one_as_a_busy_worker(url):
    async with open_store(Settings(redis_url=url)) as store:
        await store.fleet.hold("latent-force", "writer")
        journal = await store.journal("latent-force")
        work = await journal.read(1)
        runner = Runner(journal)
        runner.turn(work, {}, crowded=True)
        assert runner.unsaved
        await journal.commit("writer")
        await store.fleet.release("latent-force", "writer")


async def _add_a_destination(url):
    """Of no real service, so that opening the fixture can never send anything."""
    async with open_store(Settings(redis_url=url)) as store:
        await store.destinations.put("lagged", Destination("desk", "none", "None", ["event"], True))


def _leave_work(server, http, url):
    """Some of every kind."""
    wind = streams.in_wind(900)
    Site(server, http, "lagged").post(packet(0, 3)).raise_for_status()
    asyncio.run(_set_one_aside(url))
    asyncio.run(_add_a_destination(url))
    for name, (_, processed, waiting) in BUILDINGS.items():
        site, early = Site(server, http, name), processed + 20  # too few to reach the next fit
        site.send(processed, early, table=wind).send(early, processed + waiting, table=wind)
    asyncio.run(_take_one_as_a_busy_worker(url))
    Site(server, http, "mvu").register(**BUILDINGS["mvu"][0], name="Renamed")
    http.post("/v1/buildings/lagged/baseline/reset").raise_for_status()
    site = Site(server, http, "latent-force")
    (alarm,) = site.get("alarms")["alarms"]
    note = {"by": "an engineer", "note": "Inspected"}
    http.post(f"{site.path}/alarms/{alarm['id']}/acknowledge", json=note).raise_for_status()


async def _back_up(url, folder, path):
    async with open_store(Settings(redis_url=url, archive=str(folder / "archive"))) as store:
        await write_backup(path, dump(store))


def _compact(url):
    with redis.Redis.from_url(url) as database:
        stored = {key.decode().rpartition(":")[2] for key in database.scan_iter()}
        wanted = {*keys.BuildingKeys._fields, "format", "buildings", "tokens", "archive"} - {
            "lease"
        }
        assert stored == wanted, f"these kinds of key are missing or new: {stored ^ wanted}"

        def idle():
            return not database.info("persistence")["aof_rewrite_in_progress"]

        servers.wait_until(idle)
        database.bgrewriteaof()
        servers.wait_until(idle)


def _anonymous(member):
    member.uid = member.gid = member.mtime = 0
    member.uname = member.gname = ""
    return member


def write(path, scratch):
    data, copy, expected = scratch / "data", scratch / "copy", {}
    _shake(data)
    _process(data)
    with embedded(data) as url:
        asyncio.run(_move_old_results(url, data))
        settings = {"admin_token": ADMIN, "archive": data / "archive"}
        with servers.api(url, **settings) as server, client(server, ADMIN) as http:
            _leave_work(server, http, url)
            expected["token"] = http.post("/v1/tokens", json={"role": "read"}).json()["token"]
            expected["answers"] = {name: answers(Site(server, http, name)) for name in BUILDINGS}
            expected["records"] = {
                name: records(Site(server, http, name)) for name in (SHAKEN, "mvu")
            }
            expected["records"][SHAKEN] |= answers(Site(server, http, SHAKEN))
        asyncio.run(_back_up(url, data, scratch / "backup"))
        _compact(url)
    for name in _KEPT:
        shutil.copytree(data / name, copy / name)
    with servers.serve(copy) as server, client(server) as http:
        expected["sequels"] = {
            name: sequel(Site(server, http, name), found["status"]["last_sample"])
            for name, found in expected["answers"].items()
        }
    (scratch / "expected.json").write_text(json.dumps(expected))
    with tarfile.open(path, "w:xz") as archive:
        for name in (*(f"data/{name}" for name in _KEPT), "backup", "expected.json"):
            archive.add(scratch / name, name, filter=_anonymous)


if __name__ == "__main__":
    target = FOLDER / f"{version('swayline')}.tar.xz"
    if target.exists():
        raise SystemExit(f"{target} exists. Raise the version, and install the package again.")
    with tempfile.TemporaryDirectory() as temporary:
        write(target, Path(temporary))
    print(f"Wrote {target} ({target.stat().st_size / 1000:.0f} kB)")
