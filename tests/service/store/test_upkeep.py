"""The embedded server's rewrites and its log, on the real server."""

import os
import shutil
import subprocess

import psutil
import pytest
import redis

from service.store.embedded import running_server
from service.store.upkeep import slow_rewrites
from tests.support.servers import serve, wait_until


@pytest.fixture(scope="module")
def embedded(tmp_path_factory):
    folder = tmp_path_factory.mktemp("upkeep")
    with serve(folder), redis.Redis.from_url(running_server(folder)) as database:
        yield folder, database


@pytest.mark.slow
def test_a_rewrite_gives_way_to_the_service_and_still_ends(embedded):
    _, database = embedded
    server = psutil.Process(database.info("server")["process_id"])
    usual = server.nice()
    database.mset({f"key {number}": "value" for number in range(20)})
    database.config_set("rdb-key-save-delay", 100_000)  # µs, so that it can be watched
    database.bgrewriteaof()
    wait_until(lambda: any(child.nice() > usual for child in server.children()))
    assert server.nice() == usual
    wait_until(lambda: not database.info("persistence")["aof_rewrite_in_progress"])
    assert database.info("persistence")["aof_last_bgrewrite_status"] == "ok"


@pytest.mark.slow
def test_the_log_is_rewritten_once_most_of_it_is_stale_and_not_while_it_only_grows(tmp_path):
    with serve(tmp_path), redis.Redis.from_url(running_server(tmp_path)) as database:

        def store(names):
            for name in names:
                database.set(name, bytes(1 << 20))

        def rewrites():
            return database.info("persistence")["aof_rewrites"]

        def least():
            return int(*database.config_get("auto-aof-rewrite-min-size").values())

        store(range(40))
        wait_until(lambda: least() > 160 << 20)
        store(range(40, 100))
        wait_until(lambda: least() > 400 << 20)
        assert rewrites() == 0
        database.delete(*range(1, 100))
        wait_until(rewrites)


def test_a_file_left_by_a_crash_slows_no_other_process(tmp_path):
    with subprocess.Popen(["cat"], stdin=subprocess.PIPE, start_new_session=True) as bystander:
        for name in (bystander.pid, f"bg-{bystander.pid}"):
            (tmp_path / f"temp-rewriteaof-{name}.aof").touch()
        for server_pid in (os.getpid(), bystander.pid):
            slow_rewrites(tmp_path, server_pid)
        assert psutil.Process(bystander.pid).nice() == psutil.Process().nice()


@pytest.mark.skipif(not shutil.which("fincore"), reason="needs util-linux's fincore")
def test_the_log_does_not_stay_in_the_page_cache(embedded):
    folder, database = embedded
    if "tmpfs" in subprocess.check_output(["stat", "--file-system", folder], text=True):
        pytest.skip("the temporary folder is in memory")
    for _ in range(30):
        database.set("large", bytes(1 << 20))
    log = max(folder.glob("appendonlydir/*.incr.aof"), key=lambda path: path.stat().st_size)
    assert log.stat().st_size > 30 << 20
    cached = ["fincore", "--bytes", "--noheadings", "--output", "RES", log]
    wait_until(lambda: int(subprocess.check_output(cached)) < 8 << 20)
