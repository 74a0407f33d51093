"""Faults in mid-stream, with real processes and the default lease. Results must not change."""

import json
import socket
import time
from contextlib import ExitStack
from itertools import count
from pathlib import Path

import httpx
import psutil
import pytest
import redis

from tests.support import servers
from tests.support.feeding import COUNT, LENGTH, Feed, add, as_json, packets
from tests.support.servers import wait_until


class Stack:
    """Redis, an API and two workers."""

    def __init__(self, folder, exits):
        self._orders, self._numbers = folder, count()
        self.feeds = []
        self.redis = exits.enter_context(servers.redis_server(folder / "redis"))
        self.api = servers.api(self.redis.url)
        self.workers = [servers.worker(self.redis.url) for _ in range(2)]
        for worker in self.workers:
            worker.command[1:3] = [str(Path(__file__).with_name("troubled_worker.py")), str(folder)]
        for server in (self.api, *self.workers):
            exits.callback(server.start(wait=False).stop)

    def mend(self):
        for server in (self.redis, self.api, *self.workers):
            if not server.running:
                server.start(wait=False)
        for server in (self.redis, self.api, *self.workers):
            server.resume()
            server.wait_ready()

    def feed(self, beside=None):
        """A new building; with `beside`, one on the same worker as that."""
        while True:
            feed = Feed(self.api.url, f"building-{next(self._numbers)}").register()
            self.feeds.append(feed)
            if self.owner(feed) is self.owner(beside or feed):
                return feed

    def owner(self, feed):
        def running_holder():
            name = feed.status["worker"] or ""
            return next((w for w in self.workers if w.running and f"-{w.pid}-" in name), None)

        return wait_until(running_holder, "a worker to hold the lease")

    def other(self, worker):
        return self.workers[self.workers[0] is worker]

    def order(self, feed, kind, packet=0, seconds=0):
        draft, path = self._orders / "draft", self._orders / feed.name
        draft.write_text(json.dumps({"kind": kind, "from": packet / 2, "seconds": seconds}))
        return draft.replace(path)


@pytest.fixture(scope="module")
def shared_stack(tmp_path_factory):
    with ExitStack() as exits:
        yield Stack(tmp_path_factory.mktemp("faults"), exits)


@pytest.fixture
def stack(shared_stack):
    shared_stack.mend()
    while shared_stack.feeds:
        feed = shared_stack.feeds.pop()
        wait_until(lambda feed=feed: feed.http.delete(feed.path).status_code != 503)
    return shared_stack


def freeze_in_mid_turn(stack, feed):
    """Returns the worker, stopped with results that it has not committed."""
    feed.send(0, 30)
    feed.wait_for(30)
    worker = stack.owner(feed)
    stack.order(feed, "freeze", packet=35)
    feed.send(30, 50)
    wait_until(lambda: psutil.Process(worker.pid).status() == psutil.STATUS_STOPPED)
    return worker


@pytest.mark.slow
def test_another_worker_takes_over_from_a_killed_one_within_ten_seconds(stack):
    feed = stack.feed()
    worker = freeze_in_mid_turn(stack, feed)
    worker.kill()
    killed = time.monotonic()
    assert stack.owner(feed) is stack.other(worker)
    assert time.monotonic() - killed < 10
    feed.send(50)
    feed.assert_undisturbed()


@pytest.mark.slow
def test_a_paused_worker_that_wakes_without_its_lease_cannot_commit(stack):
    feed = stack.feed()
    worker = freeze_in_mid_turn(stack, feed)
    feed.wait_for(50)
    assert stack.owner(feed) is stack.other(worker)
    earlier = len(worker.log)
    worker.resume()
    wait_until(lambda: "left a building" in worker.log[earlier:], "the worker to be refused")
    assert feed.status["samples"] == 50 * LENGTH
    feed.send(50)
    feed.assert_undisturbed()
    assert feed.status["failure"] is None


@pytest.mark.parametrize("victim", ["api", "redis"])
def test_nothing_acknowledged_is_lost_or_repeated_by_a_kill(stack, victim):
    feed, server = stack.feed(), getattr(stack, victim)
    stack.order(feed, "slow", seconds=0.01)  # so that acknowledged packets wait in Redis
    with feed.gateway() as gateway:
        for first, stop in ((0, 40), (40, COUNT)):
            add(gateway, first, stop)
            wait_until(lambda: gateway.unsent < 20)
            server.kill()
            server.start()
    feed.assert_undisturbed()


@pytest.mark.slow
@pytest.mark.parametrize("how", ["killed", "frozen"])
def test_the_api_answers_503_while_redis_is_away_and_all_recovers(stack, how):
    feed = stack.feed()
    feed.send(0, 40)
    pids = [server.pid for server in (stack.api, *stack.workers)]
    stack.redis.kill() if how == "killed" else stack.redis.pause()
    answers = [feed.post(40)]
    if how == "killed":
        answers += [feed.http.get(path) for path in (f"{feed.path}/estimate", "/readyz")]
    for answer in answers:
        assert answer.status_code == 503
        assert int(answer.headers["Retry-After"]) >= 1
    assert feed.http.get("/healthz").status_code == 200
    stack.mend()
    feed.send(40)
    feed.assert_undisturbed()
    assert [server.pid for server in (stack.api, *stack.workers)] == pids


def test_a_worker_drains_its_backlog_on_sigterm_and_hands_over(stack):
    feed = stack.feed()
    feed.send(0, 40)
    feed.wait_for(40)
    worker = stack.owner(feed)
    stack.order(feed, "slow", seconds=0.05)
    stack.other(worker).pause()
    worker.pause()
    feed.send(40, 50)
    assert worker.stop() == 0
    status = feed.status
    assert (status["samples"], status["worker"]) == (50 * LENGTH, None)
    stack.order(feed, "slow", seconds=0)
    stack.other(worker).resume()
    feed.send(50)
    feed.assert_undisturbed()


@pytest.mark.slow
def test_the_api_finishes_a_request_in_hand_on_sigterm(stack):
    feed = stack.feed()
    feed.send(0, 40)
    body = json.dumps(as_json(packets()[40])).encode()
    head = f"POST {feed.path}/frames HTTP/1.1\r\nHost: 127.0.0.1\r\nExpect: 100-continue\r\n"
    head += f"Content-Type: application/json\r\nContent-Length: {len(body)}\r\n\r\n"

    def closed():
        with socket.socket() as probe:
            return probe.connect_ex(("127.0.0.1", stack.api.port)) != 0

    with socket.create_connection(("127.0.0.1", stack.api.port), timeout=60) as connection:
        connection.sendall(head.encode())
        assert b" 100 " in connection.recv(1000)
        stack.api.process.terminate()
        wait_until(closed, "the API to stop listening")
        connection.sendall(body)
        assert b" 202 " in connection.recv(1000)
    assert stack.api.process.wait(60) == 0
    stack.mend()
    feed.send(41)
    feed.assert_undisturbed()


def test_a_failed_filter_is_reported_and_goes_on_from_its_last_good_state(stack):
    feed = stack.feed()
    stack.order(feed, "fail once", packet=45)
    feed.send()
    feed.assert_undisturbed()
    failure = feed.status["failure"]
    assert "the covariance is not positive" in failure["message"]
    assert (failure["count"], failure["packets_set_aside"]) == (1, 0)


def test_a_filter_that_keeps_failing_disturbs_no_other(stack):
    broken = stack.feed()
    sound = stack.feed(beside=broken)
    stack.order(broken, "fail always", packet=5)
    broken.send()
    wait_until(lambda: broken.status["state"] == "failed")
    sound.send()
    sound.assert_undisturbed()
    assert sound.status["failure"] is None


def test_a_slow_building_does_not_starve_another_on_its_worker(stack):
    slow = stack.feed()
    quick = stack.feed(beside=slow)
    order = stack.order(slow, "slow", packet=1, seconds=600)
    slow.send()
    quick.send()
    quick.assert_undisturbed()
    assert slow.status["samples"] <= LENGTH
    assert stack.owner(slow) is stack.owner(quick)
    order.unlink()
    slow.assert_undisturbed()


def test_a_full_backlog_refuses_new_packets_and_trims_none(stack):
    with servers.api(stack.redis.url, backlog_bytes=20_000) as api:
        feed = Feed(api.url, stack.feed().name)
        for worker in stack.workers:
            worker.pause()
        stored, refusal = next(
            (i, answer) for i in range(COUNT) if (answer := feed.post(i)).status_code != 202
        )
        assert (refusal.status_code, refusal.json()["error"]) == (429, "backlog_full")
        assert int(refusal.headers["Retry-After"]) >= 1
        assert feed.status["backlog"]["packets"] == stored > 20
        with feed.gateway() as gateway:
            add(gateway, stored)
            stack.mend()
        feed.assert_undisturbed()


def test_a_full_redis_refuses_new_packets_and_still_works_off_the_old(stack):
    feed = stack.feed()
    for worker in stack.workers:
        worker.pause()
    feed.send(0, 40)
    with redis.Redis.from_url(stack.redis.url) as client:
        client.config_set("maxmemory", 1)
        try:
            refusal = feed.post(40)
            for worker in stack.workers:
                worker.resume()
            feed.wait_for(40)
            assert httpx.get(f"{stack.api.url}/healthz").status_code == 200
        finally:
            client.config_set("maxmemory", 0)
    assert (refusal.status_code, refusal.json()["error"]) == (503, "out_of_memory")
    assert int(refusal.headers["Retry-After"]) >= 1
    feed.send(40)
    feed.assert_undisturbed()
