"""The compose file, checked by Compose and then run as plain processes: no engine is needed."""

import json
import os
import re
import secrets
import shutil
import subprocess
import sysconfig
import tempfile
from contextlib import ExitStack
from functools import partial

import httpx
import pytest
import redis
import yaml

from tests.support.feeding import ROOT, Feed
from tests.support.servers import Server, free_port, wait_until

SECRETS = {"SWAYLINE_ADMIN_TOKEN": secrets.token_hex(24), "REDIS_PASSWORD": secrets.token_hex(24)}
DOCKERFILE = (ROOT / "Dockerfile").read_text().replace("\\\n", "")


def compose_config(variables):
    if not shutil.which("docker-compose"):
        pytest.skip("needs docker-compose")
    environment = {"PATH": os.environ["PATH"], "HOME": os.environ.get("HOME", "/"), **variables}
    with tempfile.NamedTemporaryFile() as empty:  # in place of a real deployment's .env
        command = ["docker-compose", "--env-file", empty.name, "--profile", "demo", "config"]
        return subprocess.run(command, cwd=ROOT, env=environment, capture_output=True, text=True)


@pytest.fixture(scope="module")
def services():
    result = compose_config(SECRETS)
    assert result.returncode == 0, result.stderr
    return yaml.safe_load(result.stdout)["services"]


@pytest.mark.parametrize("name", SECRETS)
def test_no_secret_has_a_default(name):
    result = compose_config(SECRETS | {name: ""})
    assert result.returncode != 0
    assert "openssl rand" in result.stderr


def test_only_the_api_is_published_and_only_on_loopback(services):
    assert [name for name, service in services.items() if "ports" in service] == ["api"]
    assert "127.0.0.1" in str(services["api"]["ports"])
    assert services["demo"]["profiles"] == ["demo"]


class Host:
    """Stands in for the engine: names, ports and volumes become loopback ports and folders."""

    def __init__(self, folder):
        self.api_port, self.redis_port = free_port(), free_port()
        self._places = {
            "//api:": "//127.0.0.1:",
            "@redis:": "@127.0.0.1:",
            "0.0.0.0": "127.0.0.1",
            r"\b8000\b": str(self.api_port),
            r"\b6379\b": str(self.redis_port),
            "^/data$": str(folder),
        }

    def local(self, word):
        for pattern, place in self._places.items():
            word = re.sub(pattern, place, str(word))
        return word

    def server(self, service):
        command, variables, check = service["command"], {}, service.get("healthcheck")
        if "build" in service:
            entry = json.loads(re.search(r"^ENTRYPOINT (.*)", DOCKERFILE, re.M)[1])
            command = [*entry, *command]
            variables = dict(re.findall(r"^ENV (SWAYLINE_\w+)=(.*)", DOCKERFILE, re.M))
            check = check or {"test": json.loads(re.search(r" CMD (\[.*)", DOCKERFILE)[1])}
        else:
            command = [*command, "--bind", "127.0.0.1", "--port", 6379]
            check = {"test": ["sh", "-c", check["test"][1]]}

        def healthy(server):
            if check.get("disable") or check["test"] == ["NONE"]:
                return True
            probe = [self.local(word) for word in check["test"]]
            return not subprocess.run(probe, env=server.environment, capture_output=True).returncode

        server = Server(map(self.local, command), healthy)
        variables |= service["environment"]
        server.environment |= {name: self.local(value) for name, value in variables.items()}
        server.environment["PATH"] = os.pathsep.join(
            [sysconfig.get_path("scripts"), os.environ["PATH"]]
        )
        server.healthy = partial(healthy, server)
        return server


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("redis-server"), reason="needs redis-server on the PATH")
def test_the_services_commands_and_environments_make_a_working_system(services, tmp_path):
    host, token = Host(tmp_path), SECRETS["SWAYLINE_ADMIN_TOKEN"]
    url = f"http://127.0.0.1:{host.api_port}"
    with ExitStack() as exits:
        store, api, *others = (
            exits.enter_context(host.server(services[name]))
            for name in ("redis", "api", "worker", "worker", "demo")
        )
        with (
            pytest.raises(redis.AuthenticationError),
            redis.Redis("127.0.0.1", host.redis_port) as client,
        ):
            client.ping()
        assert httpx.get(f"{url}/v1/buildings").status_code == 401
        feed = Feed(url, "tower", token).register()
        feed.send(0, 40)

        store.kill()
        assert not api.healthy()
        store.start()
        feed.send(40)
        feed.assert_undisturbed()

        def simulated_building_is_live():
            buildings = feed.http.get("/v1/buildings").json()["buildings"]
            return any(b["simulated"] and b["state"] == "live" for b in buildings)

        wait_until(simulated_building_is_live)
        assert [server.stop() for server in reversed([api, *others])] == [0] * 4
