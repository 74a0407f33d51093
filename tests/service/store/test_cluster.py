"""The same code on Redis Cluster."""

import json
import shutil
import time
from contextlib import ExitStack

import numpy as np
import pytest
import redis
from websockets.sync.client import connect

from service.cli import main
from service.gateway import Uplink
from service.worker.coordinator import chosen_worker
from tests.support import servers
from tests.support.feeding import COUNT, LENGTH, RATE, Feed, add
from tests.support.servers import PATIENCE, free_port, wait_until

SLOTS = 16384


class Node:
    def __init__(self, folder, exits, binary=None):
        self.bus = free_port()
        options = ("--cluster-enabled", "yes", "--cluster-port", self.bus)
        options += ("--repl-diskless-sync-delay", 0)
        self.server = exits.enter_context(servers.redis_server(folder, *options, binary=binary))
        self.client = exits.enter_context(redis.Redis.from_url(self.server.url, protocol=2))
        self.id = self.cluster("MYID")

    def cluster(self, *words):
        return self.client.execute_command("CLUSTER", *words)


@pytest.fixture
def exits():
    with ExitStack() as stack:
        yield stack


def start_cluster(folder, exits, spares=0, binary=None):
    """Three primaries, then the spare nodes."""
    nodes = [Node(folder / f"node-{i}", exits, binary) for i in range(3 + spares)]
    for i, node in enumerate(nodes[:3]):
        node.cluster("ADDSLOTSRANGE", i * SLOTS // 3, (i + 1) * SLOTS // 3 - 1)
        node.cluster("SET-CONFIG-EPOCH", i + 1)
    for node in nodes[1:]:
        node.cluster("MEET", "127.0.0.1", nodes[0].server.port, nodes[0].bus)
    wait_until(lambda: all(b"cluster_state:ok" in node.cluster("INFO") for node in nodes))
    return nodes


def migrate(nodes, key, meanwhile):
    """Move a key's slot as `redis-cli --cluster reshard` does, but lingering half way."""
    slot = nodes[0].cluster("KEYSLOT", key)
    source = next(node for node in nodes if node.cluster("COUNTKEYSINSLOT", slot))
    target = nodes[nodes.index(source) - 1]
    target.cluster("SETSLOT", slot, "IMPORTING", source.id)
    source.cluster("SETSLOT", slot, "MIGRATING", target.id)
    meanwhile()
    while keys := source.cluster("GETKEYSINSLOT", slot, 2):
        source.client.migrate("127.0.0.1", target.server.port, keys, 0, 10_000)
        time.sleep(0.1)
    for node in (target, source, *nodes):
        node.cluster("SETSLOT", slot, "NODE", target.id)
    assert target.cluster("COUNTKEYSINSLOT", slot) > 0


def wait_for_balance(feeds, workers):
    """Until every building is with the worker that its name hashes to."""
    names = [json.loads(wait_until(lambda w=w: ready_line(w)))["worker"] for w in workers]
    wanted = [chosen_worker(feed.name, names) for feed in feeds]
    wait_until(lambda: [feed.status["worker"] for feed in feeds] == wanted, "the leases to move")
    return wanted


def ready_line(worker):
    return next((line for line in worker.log.splitlines() if "worker ready" in line), None)


@pytest.mark.slow
def test_three_nodes_two_apis_and_three_workers_through_a_slot_migration(exits, tmp_path):
    nodes = start_cluster(tmp_path, exits)
    apis = [servers.api(node.server.url) for node in nodes[:2]]
    workers = [servers.worker(node.server.url) for node in nodes]
    for server in (*apis, *workers):
        exits.callback(server.start(wait=False).stop)
    for server in (*apis, *workers):
        server.wait_ready()

    # Each is fed through one API and read through the other; every worker is to get two.
    names = [json.loads(ready_line(worker))["worker"] for worker in workers]
    ids = [f"tower-{i}" for i in range(200)]
    ids = [i for name in names for i in [i for i in ids if chosen_worker(i, names) == name][:2]]
    feeds = [Feed(apis[i % 2].url, name).register() for i, name in enumerate(ids)]
    uplinks = [exits.enter_context(Uplink(api.url)) for api in apis]  # so batches span the nodes
    gateways = [exits.enter_context(f.gateway(uplinks[1 - i % 2])) for i, f in enumerate(feeds)]
    url = f"{apis[0].ws_url}{feeds[0].path}/live?fields=base_shear"
    live = exits.enter_context(connect(url, max_queue=None))

    def stream(first, stop):
        for gateway in gateways:
            add(gateway, first, stop)

    stream(0, 15)
    assert len(set(wait_for_balance(feeds, workers))) == 3
    for feed in feeds:
        feed.wait_for(15)
    migrate(nodes, f"{{{ids[0]}}}", lambda: stream(15, 35))
    migrate(nodes, "swayline:workers", lambda: stream(35, 45))

    stream(45, 60)
    assert workers[0].stop() == 0
    wait_for_balance(feeds, workers[1:])
    stream(60, 70)
    workers[0].start()
    wait_for_balance(feeds, workers)
    stream(70, COUNT)
    for feed in feeds:
        feed.assert_undisturbed()
        assert feed.status["failure"] is None

    times = []
    while len(times) < COUNT * LENGTH:
        message = json.loads(live.recv(PATIENCE))
        times += message["time"] if message["type"] == "estimates" else []
    np.testing.assert_allclose(times, np.arange(COUNT * LENGTH) / RATE)

    backup = str(tmp_path / "cluster.backup")
    assert main(["backup", backup, "--redis-url", nodes[0].server.url]) == 0
    for feed in feeds:
        feed.http.delete(feed.path).raise_for_status()
    assert main(["restore", backup, "--redis-url", nodes[2].server.url]) == 0
    feeds[-1].assert_undisturbed()


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("redis-server"), reason="needs redis-server on the PATH")
def test_a_failover_loses_only_what_the_replica_lacked_and_resending_mends_it(exits, tmp_path):
    *nodes, replica = start_cluster(tmp_path, exits, 1, shutil.which("redis-server"))
    slot = nodes[0].cluster("KEYSLOT", "{tower}")
    primary = nodes[next(i for i in range(3) if slot < (i + 1) * SLOTS // 3)]
    wait_until(lambda: primary.id in replica.cluster("NODES"))
    replica.cluster("REPLICATE", primary.id)
    # The only address that the service is given is the one that goes away.
    api, worker = servers.api(primary.server.url), servers.worker(primary.server.url)
    for server in (api, worker):
        exits.callback(server.start(wait=False).stop)
    for server in (api, worker):
        server.wait_ready()
    feed = Feed(api.url, "tower").register()
    feed.send(0, 30)
    feed.wait_for(30)
    primary.client.set("{tower}mark", 1)
    assert primary.client.wait(1, int(PATIENCE * 1000)) == 1

    replica.client.config_set("masterauth", "wrong")
    replica.client.config_set("masteruser", "nobody")
    primary.client.client_kill_filter(_type="replica")
    feed.send(30, 40)
    feed.wait_for(40)
    primary.server.kill()
    replica.cluster("FAILOVER", "TAKEOVER")

    assert feed.status["samples"] == 30 * LENGTH
    feed.send(20)
    feed.assert_undisturbed()
    assert feed.status["failure"] is None
