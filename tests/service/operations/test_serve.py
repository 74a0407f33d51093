"""The processes: what they start, how they end, and what an operator sees."""

import json
import os
import re
import sys
from pathlib import Path

import httpx
import psutil
import pytest
from prometheus_client.parser import text_string_to_metric_families

from service.runtime.errors import UserError
from service.runtime.settings import Settings, load_settings
from tests.support import servers
from tests.support.sites import Site, client


def ended(process):
    try:
        return process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


@pytest.mark.slow
def test_children_are_restarted_and_never_outlive_a_killed_service(tmp_path):
    folder = tmp_path / ("a name too long for the path of a socket " * 3)
    with servers.serve(folder, lease_seconds=1) as server, client(server) as http:
        site = Site(server, http).register().send(0, 100)
        with pytest.raises(RuntimeError, match="another Swayline is using"):
            servers.serve(folder).start()
        children = psutil.Process(server.pid).children()
        assert children
        for child in children:
            assert not [c for c in child.net_connections() if c.status == psutil.CONN_LISTEN]
            child.kill()
        servers.wait_until(lambda: site.ask("status").status_code == 200, "the server's restart")
        assert site.send(100, 200).settle()["samples"] == 200

        site.send(200, 300)
        descendants = psutil.Process(server.pid).children(recursive=True)
        server.kill()
        servers.wait_until(lambda: all(map(ended, descendants)), "the children to end")
        server.start()
        assert site.settle()["samples"] == 300
        descendants = psutil.Process(server.pid).children()
    assert all(map(ended, descendants))


def test_a_port_in_use_is_named(tmp_path, service):
    second = servers.serve(tmp_path)
    second.command[-1] = str(service.port)
    with pytest.raises(RuntimeError, match=f"cannot listen on 127.0.0.1 port {service.port}"):
        second.start()


@pytest.mark.slow
def test_serve_is_not_ready_while_its_worker_cannot_start(tmp_path):
    (tmp_path / "sitecustomize.py").write_text(
        "import os, sys\n"
        f"if sys.orig_argv[-1] == 'worker' and not os.path.exists({str(tmp_path / 'mended')!r}):\n"
        "    os._exit(1)"
    )
    server = servers.serve(tmp_path / "data")
    paths = [str(tmp_path), *filter(None, [os.environ.get("PYTHONPATH")])]
    server.environment["PYTHONPATH"] = os.pathsep.join(paths)
    server.start(wait=False)
    try:
        servers.wait_until(lambda: "dashboard" in server.log and "restarting" in server.log)
        with client(server) as http:
            assert http.get("/healthz").status_code == 200
            answer = http.get("/readyz")
            assert (answer.status_code, "no worker" in answer.json()["detail"]) == (503, True)
        (tmp_path / "mended").touch()
        server.wait_ready()
    finally:
        server.stop()


def test_forwarded_addresses_count_only_from_a_trusted_proxy(bare_redis):
    if sys.platform != "linux":
        pytest.skip("needs more than one loopback address")
    with servers.api(bare_redis.url, trusted_proxies="127.0.0.2/31", request_rate=0.01) as api:

        def statuses(proxy, callers):
            transport = httpx.HTTPTransport(local_address=proxy)
            with httpx.Client(base_url=api.url, transport=transport) as http:
                headers = [{"X-Forwarded-For": f"127.0.1.{caller}"} for caller in callers]
                return [http.get("/v1/buildings", headers=h).status_code for h in headers]

        assert statuses("127.0.0.3", [1, 2, 1]) == [200, 200, 429]
        assert statuses("127.0.0.4", [3, 4]) == [200, 429]


def test_logs_are_json_with_the_facts_in_fields(site):
    site.register().settle()
    lines = [json.loads(line) for line in site.server.log.splitlines() if site.id in line]
    assert {"registered a building", "took a building"} <= {line["message"] for line in lines}
    assert all(line["building"] == site.id and line["level"] == "info" for line in lines)


def test_metrics_count_samples_backlog_latency_and_late_and_rejected_data(site):
    site.register().send(100, 200).send(100, 150).send(0, 10).post("{}")
    site.settle()

    def scrape():
        families = text_string_to_metric_families(site.http.get("/metrics").text)
        samples = [sample for family in families for sample in family.samples]
        found = {s.name: s.value for s in samples if s.labels.get("building", site.id) == site.id}
        return found["swayline_latency_seconds_count"] and found

    found = servers.wait_until(scrape, "the worker's next report")
    assert found["swayline_samples_total"] == 100
    assert found["swayline_rejected_packets_total"] == found["swayline_workers"] == 1
    assert found["swayline_backlog_packets"] == found["swayline_backlog_bytes"] == 0
    assert found["swayline_late_samples_total"] > 0
    assert found["swayline_repeated_samples_total"] > 0


def test_every_metric_and_route_is_documented(http):
    page = (Path(__file__).parents[3] / "docs" / "api.md").read_text()
    names = re.findall(r"^# TYPE swayline_(\w+)", http.get("/metrics").text, re.MULTILINE)
    assert len(names) > 20
    assert [n for n in names if f"`{n}`" not in page and not n.endswith("_created")] == []
    paths = [
        p.replace("/v1/buildings/{id}", "…") for p in http.get("/openapi.json").json()["paths"]
    ]
    assert [path for path in paths if f"{path}`" not in page] == []


def test_the_api_documentation_needs_no_other_host(http):
    links = re.findall(r'(?:src|href)="([^"]+)"', http.get("/docs").text)
    assert len(links) >= 2
    assert all(link.startswith("/") and http.get(link).status_code == 200 for link in links)


def test_settings_come_from_flags_then_the_environment_and_reach_a_child(monkeypatch):
    monkeypatch.setattr(os, "environ", {"SWAYLINE_PORT": "81", "SWAYLINE_ADMIN_TOKEN": "hidden"})
    os.environ["SWAYLINE_ALLOWED_ORIGINS"] = "https://A.example/, http://b.example:8080"
    settings = load_settings(port=None, host="::1")
    assert (settings.port, settings.host, load_settings(port=82).port) == (81, "::1", 82)
    assert settings.allowed_origins == ("https://a.example", "http://b.example:8080")
    assert "hidden" not in repr(settings)
    monkeypatch.setattr(os, "environ", settings.environment())
    assert load_settings() == settings


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("PORT", "http"),
        ("REDIS_URL", "secret@localhost"),
        ("ALLOWED_ORIGINS", "*"),
        ("TRUSTED_PROXIES", "nginx"),
    ],
)
def test_a_bad_setting_is_named_and_no_secret_is_quoted(monkeypatch, name, value):
    monkeypatch.setenv(f"SWAYLINE_{name}", value)
    with pytest.raises(UserError, match=f"SWAYLINE_{name} is not valid") as error:
        load_settings()
    assert "secret" not in str(error.value)


def test_every_setting_is_documented():
    page = (Path(__file__).parents[3] / "docs" / "limits.md").read_text()
    assert [name for name in Settings.model_fields if f"SWAYLINE_{name.upper()}`" not in page] == []
