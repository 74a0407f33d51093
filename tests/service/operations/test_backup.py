"""Backups move a running building between servers of different makes."""

import asyncio
import shutil

import pytest

from service.cli import main
from service.operations.backup import read_backup, write_backup
from service.runtime.errors import UserError
from tests.support import servers
from tests.support.feeding import Feed, add, packets
from tests.support.servers import wait_until

ADMIN = "an-admin-token-for-tests"


@pytest.mark.slow
def test_a_backup_of_a_running_service_goes_on_elsewhere(tmp_path, capsys):
    old, new, backup = tmp_path / "old", tmp_path / "new", str(tmp_path / "all.backup")
    with servers.serve(old, admin_token=ADMIN, backlog_bytes=40_000) as service:
        feed = Feed(service.url, "tower", ADMIN).register()
        token = feed.http.post("/v1/tokens", json={"role": "ingest"}).json()["token"]
        feed.send(0, 45)
        wait_until(lambda: feed.status["archive"]["bytes"], "the archive's files to be counted")
        feed.send(45, 50)
        assert main(["backup", backup, "--data-dir", str(old)]) == 0
        assert main(["restore", backup, "--data-dir", str(old)]) == 2
        assert "restore into an empty one" in capsys.readouterr().err
    assert main(["restore", backup, "--data-dir", str(new)]) == 0
    with servers.serve(new, admin_token=ADMIN) as service:
        Feed(service.url, "tower", token).send(50)
        Feed(service.url, "tower", ADMIN).assert_undisturbed()
        sent = Feed(service.url, "tower", ADMIN).get("frames")["channels"]
    for name, values in sent.items():
        assert values == [value for packet in packets() for value in packet.channels[name]]


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("redis-server"), reason="needs redis-server on the PATH")
def test_the_system_redis_takes_a_valkey_backup_and_survives_a_kill(tmp_path):
    backup = str(tmp_path / "all.backup")
    with servers.serve(tmp_path / "valkey") as service:
        feed = Feed(service.url, "tower").register()
        feed.send(0, 30)
        feed.wait_for(30)
    assert main(["backup", backup, "--data-dir", str(tmp_path / "valkey")]) == 0
    with servers.redis_server(tmp_path / "redis", binary=shutil.which("redis-server")) as redis:
        assert main(["restore", backup, "--redis-url", redis.url]) == 0
        with servers.serve(tmp_path / "unused", "--redis-url", redis.url) as service:
            feed = Feed(service.url, "tower")
            with feed.gateway() as gateway:
                add(gateway, 30)
                wait_until(lambda: gateway.unsent < 30)
                redis.kill()
                redis.start()
            feed.assert_undisturbed()


def write(path, *records):
    async def source():
        for record in records:
            if isinstance(record, Exception):
                raise record
            yield record

    asyncio.run(write_backup(path, source()))


def test_any_damage_to_a_backup_is_found_before_a_server_starts(tmp_path, capsys):
    path, folder = tmp_path / "all.backup", tmp_path / "data"
    write(path, b"first", b"second")
    whole = path.read_bytes()
    assert list(read_backup(path)) == [b"first", b"second"]
    assert path.stat().st_mode & 0o077 == 0
    flipped = [whole[:i] + bytes([whole[i] ^ 1]) + whole[i + 1 :] for i in range(len(whole))]
    for content in (*flipped, *(whole[:i] for i in range(len(whole))), whole + b"x"):
        path.write_bytes(content)
        assert main(["restore", str(path), "--data-dir", str(folder)]) == 2
        assert path.name in capsys.readouterr().err
    assert not folder.exists()


def test_a_failed_backup_replaces_nothing(tmp_path, capsys):
    path, other = tmp_path / "all.backup", tmp_path / "notes.txt"
    write(path, b"good")
    other.write_text("keep me")
    with pytest.raises(UserError, match="went away"):
        write(path, b"half", UserError("Redis went away"))
    with pytest.raises(UserError, match="is not a Swayline backup"):
        write(other, b"good")
    assert main(["backup", str(path), "--data-dir", str(tmp_path / "mistyped")]) == 2
    assert "holds no data" in capsys.readouterr().err
    assert list(read_backup(path)) == [b"good"]
    assert other.read_text() == "keep me"
    assert sorted(tmp_path.iterdir()) == [path, other]
