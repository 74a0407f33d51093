"""Old results move to the archive, and no reader can tell."""

import asyncio
import itertools
import json
import math
import shutil
import subprocess
import sys
import tarfile
import time
from contextlib import suppress
from uuid import uuid4

import pyarrow.dataset as ds
import pytest
import redis

from service.archive.files import ArchiveError, Files
from service.pipeline import EventRow, Results
from service.runtime.settings import Settings
from service.store import connect
from service.store.codec import to_json
from service.store.database import Database
from service.store.entries import Cursor
from service.store.keys import keys_of
from service.store.long_term import SERIES
from tests.service.store import stored_state
from tests.service.store.test_stored_state import FIXTURES, assert_holds
from tests.service.worker.test_taken_packets import Post
from tests.support import aged, servers, streams
from tests.support.aged import DAY, START, Past, archiving, everything, fill
from tests.support.sites import QUIET, Site, client

ZERO = Cursor(0, 0)
TABLES = ("statistics", "parameters", "modes", "captures", "events", "event_samples")


def row_counts(folder):
    return {table: ds.dataset(folder / table, partitioning="hive").count_rows() for table in TABLES}


def answers(site):
    found = {}

    def ask(route, **query):
        response = site.ask(route, **query).raise_for_status()
        found[str(response.url)] = response.content
        return response

    part = {"start": START + 0.9 * DAY, "end": START + 4.1 * DAY}
    for route in ("statistics", "parameters/history", "modes/history"):
        ask(route, format="csv")
        for query in ({}, {"step": 20_000}, {"limit": 30, **part}):
            while (following := ask(route, **query).json()["next"]) is not None:
                query = query | {"start": following}
    for alarm in ask("alarms").json()["alarms"][::4]:
        route = f"alarms/{alarm['id']}/capture"
        assert len(ask(route, fields="all,frames,storey_shear").json()["time"]) == 40
        for query in ({"format": "csv"}, {"rate": 2}, {"start": alarm["time"], "limit": 7}):
            ask(route, **query)
    events = ask("events").json()["events"]
    ask("events", limit=3, before=events[1]["id"])
    for event, part in itertools.product(events[::4], ("", "/samples", "/building")):
        ask(f"events/{event['id']}{part}")
    return found


@pytest.mark.parametrize(
    "archive_settings", ["folder", pytest.param("s3", marks=pytest.mark.slow)], indirect=True
)
def test_every_route_answers_as_before_the_move(empty_store, archive_settings):
    precision = "single" if "archive_region" in archive_settings else "double"

    async def run(step):
        async with archiving(empty_store, precision=precision, **archive_settings) as store:
            await step(store, "tower")

    with servers.api(empty_store, **archive_settings) as server, client(server) as http:
        site, held, names = (
            Site(server, http, "tower"),
            redis.Redis.from_url(empty_store),
            keys_of("tower"),
        )
        asyncio.run(run(fill))
        before = answers(site)
        asyncio.run(run(aged.move))
        assert held.zrange(names.statistics, 0, 0, withscores=True)[0][1] == START + 4 * DAY
        assert held.zcard(names.trend) == held.zcard(names.mode_trend) == 12
        assert not held.xlen(names.captures) + held.exists(names.events, names.event_samples)
        assert answers(site) == before
    assert "Traceback" not in server.log


def test_a_failure_at_any_point_loses_and_doubles_nothing(empty_store, tmp_path, monkeypatch):
    """Each attempt fails just after its first write, to a file or to Redis."""

    def failing(write):
        def put(*arguments):
            write(*arguments)
            if "_archive.json" not in arguments[1] and arguments[1] not in written:
                written.add(arguments[1])
                raise ArchiveError("the power failed")

        return put

    async def run_then_fail(database, script, names, *arguments, run=Database.run, **options):
        outcome = await run(database, script, names, *arguments, **options)
        if keys_of("tower").moved in names:
            raise ArchiveError("the power failed")
        return outcome

    async def check():
        async with archiving(empty_store, archive=str(tmp_path)) as store:
            await fill(store, step=DAY / 4)
            before = await everything(store)
            monkeypatch.setattr("service.store.moved._ROWS_AT_ONCE", 4)
            monkeypatch.setattr("service.store.captured._FILE_VALUES", 600)
            monkeypatch.setattr(Files, "put", failing(Files.put))
            monkeypatch.setattr(Database, "run", run_then_fail)
            for attempts in itertools.count():
                with suppress(ArchiveError):
                    await aged.move(store, "tower")
                    break
                if attempts % 7 == 0:
                    assert await everything(store) == before
            assert attempts > 60
            assert await everything(store) == before

    written = set()
    asyncio.run(check())
    counts = row_counts(tmp_path)
    assert (counts["statistics"], counts["modes"], counts["events"]) == (4 * 6, 4 * 4, 9)
    assert counts["event_samples"] == 9 * 200


def test_a_reader_that_is_overtaken_by_the_move_misses_nothing(empty_store, tmp_path):
    async def check():
        async with archiving(empty_store, archive=str(tmp_path)) as store:
            await fill(store, step=1200)
            rows, _, _, entries, *_ = await everything(store)
            statistics = store.history.statistics("tower", -math.inf, math.inf)
            captured = store.captured.entries("tower", ZERO)
            first_row, first_entry = await anext(statistics), await anext(captured)
            await aged.move(store, "tower")
            assert [to_json(first_row)] + [to_json(row) async for row in statistics] == rows
            cursors = [first_entry.cursor] + [entry.cursor async for entry in captured]
            assert cursors == [cursor for cursor, _ in entries]

    asyncio.run(check())


def test_what_comes_for_a_day_or_an_event_that_has_moved_joins_it(empty_store, tmp_path):
    async def check():
        async with archiving(empty_store, archive=str(tmp_path)) as store:
            journal, past = await fill(store, step=DAY / 2), Past(aged.building("tower"), seed=1)
            await aged.record(store, journal, past.building, [past.samples(START + 5 * DAY)])
            await aged.move(store, "tower")
            (report,) = await store.events.page("tower", None, 1)
            late = Results(statistics=past.rows(START + 600).statistics)
            late.events.append(EventRow(report | {"frequency_after": 0.75}))
            await aged.record(store, journal, past.building, [late])
            before = await everything(store)
            await aged.move(store, "tower")
            assert await everything(store) == before
            assert b'"time":%d' % (START + 600) in before[0][2]
            assert (before[4][0]["frequency_after"], before[4][0]["has_samples"]) == (0.75, True)
            assert not await store.database.call("EXISTS", keys_of("tower").events)

    asyncio.run(check())


@pytest.mark.parametrize("lag", [0, 0.2])
def test_a_real_filters_results_move_to_the_last_bit(empty_store, tmp_path, lag):
    """Its estimates are stored in compact form, or trail the frames."""
    alarms = QUIET | {"drift": [1e-9, 1, 1]}

    async def check():
        async with archiving(empty_store, archive=str(tmp_path)) as store:
            post = Post(store, streams.building(alarms=alarms, estimator={"lag": lag}))
            await post.register()
            for packet in streams.packets(streams.in_wind(90)[:2000], 100):
                await post.work_on(packet)
            assert lag or any([e.filter async for e in store.captured.entries(post.name, ZERO)])
            before, files = await everything(store, post.name), await store.archive.of(post.name)
            await store.long_term.move(files, time.time())
            await store.captured.move(files, time.time())
            assert await everything(store, post.name) == before

    asyncio.run(check())
    assert {path.name for path in tmp_path.glob("*/")} >= {"parameters", "modes", "captures"}


@pytest.mark.parametrize("archived", [True, False])
def test_redis_drops_by_age_only_where_there_is_no_archive(empty_store, tmp_path, archived):
    async def check():
        async with connect(empty_store, Settings(history_bytes=40_000)) as store:
            store.inbox.archiving, past = archived, Past(aged.building("tower"))
            journal = await aged.register(store, past.building)
            for moment in (START, START + DAY, START + 400 * DAY):
                results = [past.rows(moment), *past.capture(moment), past.event(moment)]
                await aged.record(store, journal, past.building, results)
            captured = [entry async for entry in store.captured.entries("tower", ZERO)]
            modes = [row async for row in store.history.modes("tower", 0, math.inf)]
            statistics = [row async for row in store.history.statistics("tower", 0, math.inf)]
            events = await store.events.page("tower", None, 9)
            dropped = [event for event in events if not event["has_samples"]]
            return len(statistics), len(modes), len(captured) // 4, len(dropped)

    assert asyncio.run(check()) == ((3, 3, 3, 0) if archived else (1, 1, 1, 1))


def test_an_absent_archive_is_an_error_and_no_gap(empty_store, tmp_path):
    async def check():
        async with archiving(empty_store, archive=str(tmp_path / "archive")) as store:
            await fill(store, step=DAY / 2)
            await aged.move(store, "tower")
            shutil.rmtree(tmp_path / "archive")
            assert await anext(store.history.statistics("tower", START + 4 * DAY, math.inf))
            with pytest.raises(ArchiveError, match="does not hold"):
                await anext(store.history.statistics("tower", START, math.inf))

    asyncio.run(check())


def test_pandas_and_duckdb_read_the_tables(empty_store, tmp_path):
    duckdb, pandas = pytest.importorskip("duckdb"), pytest.importorskip("pandas")

    async def run():
        async with archiving(empty_store, archive=str(tmp_path)) as store:
            await fill(store, step=DAY / 2)
            row = await anext(store.history.statistics("tower", 0, math.inf))
            await aged.move(store, "tower")
            return row

    row = asyncio.run(run())
    for table, count in row_counts(tmp_path).items():
        assert len(pandas.read_parquet(tmp_path / table)) == count > 0
        found = duckdb.sql(f"SELECT * FROM '{tmp_path}/{table}/*/*/*.parquet'").fetchall()
        assert len(found) == count
    query = f"""SELECT drift_peak[2] FROM '{tmp_path}/statistics/*/*/*.parquet'
                WHERE building = 'tower' AND day = '2023-12-09' AND time = {START}"""
    assert (row["table"][5, 4 * 3 + 1],) in duckdb.sql(query).fetchall()


@pytest.mark.slow
@pytest.mark.parametrize("release", FIXTURES, ids=lambda path: path.name)
def test_what_a_release_stored_moves_whole(release, tmp_path):
    with tarfile.open(release) as packed:
        packed.extractall(tmp_path, filter="data")
    stored = json.loads((tmp_path / "expected.json").read_text())
    archive = tmp_path / "data" / "archive"
    settings = {"archive": str(archive), "admin_token": stored_state.ADMIN}

    async def move(store, name):
        async def rows():
            every = (store.long_term.between(name, series, 0, math.inf) for series in SERIES)
            return [[to_json(row) async for row in rows] for rows in every]

        before, files, names = await rows(), await store.archive.of(name), keys_of(name)
        await store.long_term.move(files, time.time())
        await store.captured.move(files, time.time())
        assert await rows() == before
        assert not await store.database.call("EXISTS", names.statistics, names.trend)
        assert not await store.database.call("XLEN", names.captures)

    async def run(url):
        async with archiving(url, **settings) as store:
            for name in stored["answers"]:
                await move(store, name)

    with stored_state.embedded(tmp_path / "data") as url:
        asyncio.run(run(url))
        with servers.api(url, **settings) as server, client(server, stored["token"]) as http:
            for name, wanted in stored["answers"].items():
                assert_holds(stored_state.answers(Site(server, http, name)), wanted)
    assert {path.name for path in archive.glob("*/")} >= {*TABLES[:2], "captures"}


KILLER = """
import asyncio, os, random, signal, sys, time
import service.archive.summaries, service.archive.earthquakes, service.store.capture_table
from tests.service.worker.test_taken_packets import Post
from tests.support import aged

async def move():
    async with aged.archiving(sys.argv[1], archive=sys.argv[2]) as store:
        await aged.move(store, "tower")

service.archive.summaries.pa.array([1])  # its first use is slow
random.seed(1)
for kills in range(1000):
    if not (child := os.fork()):
        asyncio.run(move())
        os._exit(0)
    time.sleep(random.uniform(0, 0.05 + kills / 500))
    os.kill(child, signal.SIGKILL)
    if not os.waitpid(child, 0)[1]:
        sys.exit(print(kills))
sys.exit("it never finished")
"""


@pytest.mark.slow
def test_kills_at_random_points_lose_and_double_nothing(empty_store, tmp_path):
    async def read(name, step):
        async with archiving(empty_store, archive=str(tmp_path)) as store:
            await step(store, name)
            return await everything(store, name)

    async def nothing(*_):
        pass

    before = asyncio.run(read("tower", fill))
    command = [sys.executable, "-c", KILLER, empty_store, str(tmp_path)]
    assert int(subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout) >= 3
    assert asyncio.run(read("tower", nothing)) == before
    killed = row_counts(tmp_path)
    asyncio.run(read(twin := uuid4().hex, fill))
    asyncio.run(read(twin, aged.move))
    assert row_counts(tmp_path) == {table: 2 * count for table, count in killed.items()}
