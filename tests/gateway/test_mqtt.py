"""Ingest through a real Mosquitto broker."""

import asyncio
import getpass
import json
import shutil
import socket

import pytest

from service.errors import UserError
from tests.support import servers
from tests.support.feeding import COUNT, Feed, as_json, packets
from tests.support.servers import PATIENCE, Server, free_port, wait_until

aiomqtt = pytest.importorskip("aiomqtt", reason="needs the mqtt extra")
MOSQUITTO = shutil.which("mosquitto") or shutil.which("mosquitto", path="/usr/sbin")


@pytest.fixture
def broker(tmp_path):
    if not MOSQUITTO:
        pytest.skip("needs the mosquitto broker")
    port, settings = free_port(), tmp_path / "mosquitto.conf"
    settings.write_text(
        f"listener {port} 127.0.0.1\nallow_anonymous true\nuser {getpass.getuser()}\n"
    )

    def listening(_):
        with socket.socket() as probe:
            return probe.connect_ex(("127.0.0.1", port)) == 0

    with Server([MOSQUITTO, "-c", settings], listening, f"mqtt://127.0.0.1:{port}", port) as server:
        yield server


def publish(broker, first, stop):
    async def session():
        async with aiomqtt.Client("127.0.0.1", broker.port) as client:
            for packet in packets()[first:stop]:
                await client.publish("site/a/tower/frames", json.dumps(as_json(packet)), qos=1)

    asyncio.run(session())


def refusal(broker, building, payload):
    async def session():
        async with aiomqtt.Client("127.0.0.1", broker.port) as client, asyncio.timeout(PATIENCE):
            await client.subscribe(f"site/a/{building}/errors")
            await client.publish(f"site/a/{building}/frames", payload, qos=1)
            return json.loads((await anext(client.messages)).payload)

    return asyncio.run(session())


def test_packets_are_validated_and_none_is_lost_to_an_outage(broker, tmp_path):
    with (
        servers.redis_server(tmp_path / "redis") as redis,
        servers.api(redis.url, mqtt_url=f"{broker.url}/site/a") as api,
        servers.worker(redis.url),
    ):
        feed = Feed(api.url, "tower").register()
        wait_until(lambda: "listening to the MQTT broker" in api.log)
        publish(broker, 0, 20)
        bad = {"start": 0, "channels": {"roof": [1], "sway": [1, 2]}}
        over_http = feed.http.post(f"{feed.path}/frames", json=bad).json()
        assert refusal(broker, "tower", json.dumps(bad)) == over_http
        assert refusal(broker, "tower", b"\xff")["error"] == "malformed"
        assert refusal(broker, "nowhere", b"{}")["error"] == "not_found"

        broker.kill()
        broker.start()
        wait_until(lambda: api.log.count("listening to the MQTT broker") == 2)

        # The API dies holding packets that it could not store; the broker must still have them.
        redis.kill()
        publish(broker, 20, 40)
        wait_until(lambda: "Redis is unavailable" in api.log)
        api.kill()
        publish(broker, 40, 60)
        redis.start()
        api.start()
        publish(broker, 60, COUNT)
        feed.assert_undisturbed()


@pytest.mark.parametrize("url", ["mqtt://", "mqtt://h:x", "mqtt://h/a/%23", "mqtt://h?qos=1"])
def test_a_wrong_broker_url_is_an_error_at_once(url):
    from service.mqtt import Broker

    with pytest.raises(UserError, match="SWAYLINE_MQTT_URL is not valid"):
        Broker.at(url)
