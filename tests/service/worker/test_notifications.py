"""Destinations on a running service, against a mail server and a web server on loopback."""

import asyncio

import pytest
import redis

from service.cli import main
from service.pipeline import Results
from service.pipeline.results import EventRow
from service.runtime.settings import Settings
from service.store import connect
from service.store.destinations import MOST_DESTINATIONS, Destination
from tests.support import quakes, servers, streams
from tests.support.receivers import SECRET, mail_server, web_server
from tests.support.servers import wait_until
from tests.support.sites import QUIET, Site, client

LIMITS = QUIET | {"drift": [1e-9, 1, 1], "hold": 1}
SETTINGS = {"public_url": "https://sway.test/", "log_level": "debug"}


def put(site, name, url, **more):
    return site.http.put(f"{site.path}/destinations/{name}", json={"url": url, **more})


def shown(site):
    return {found["name"]: found for found in site.get("destinations")["destinations"]}


@pytest.mark.slow
def test_alarms_reach_each_destination_past_failing_ones_and_through_a_restore(tmp_path):
    old, new, backup = tmp_path / "old", tmp_path / "new", str(tmp_path / "all.backup")
    with mail_server() as mailbox, web_server() as web:
        web.statuses["down"] = 503
        with servers.serve(old, **SETTINGS) as service, client(service) as http:
            site = Site(service, http, "tower").register(alarms=LIMITS, name="Tower <1>")
            for name in ("down", "hanging"):
                assert put(site, name, web.url(name)).status_code == 201
            put(site, "mail", mailbox.url)
            put(site, "raised", web.url("raised"), kinds=["drift"], cleared=False)
            put(site, "stiffness", web.url("stiffness"), kinds=["stiffness"])
            site.send(0, 500)
            wait_until(lambda: mailbox.mail and web.taken("raised"))
            site.register(name="Tower <1>").send(500, 600)
            wait_until(lambda: shown(site)["down"]["failure"] and len(mailbox.mail) == 2)
            assert shown(site)["down"]["failure"]["reason"] == "the service answered 503"
            wait_until(lambda: 'notifications_total{outcome="sent"' in http.get("/metrics").text)
            texts = [site.ask("destinations").text, http.get("/metrics").text]
        assert "a notification failed" in service.log
        assert SECRET not in "".join([*texts, service.log])

        assert main(["backup", backup, "--data-dir", str(old)]) == 0
        assert main(["restore", backup, "--data-dir", str(new)]) == 0
        web.statuses.clear()
        with servers.serve(new, **SETTINGS) as service, client(service) as http:
            site = Site(service, http, "tower")
            wait_until(lambda: shown(site)["down"]["last_sent"])
            assert shown(site)["down"]["failure"] is None
    subjects = [mail["Subject"] for mail in mailbox.mail]
    assert subjects == ["Drift alarm: Tower <1>", "Drift alarm cleared: Tower <1>"]
    assert "Storey 1 drifts" in mailbox.mail[0].get_content()
    assert "https://sway.test/#/buildings/tower" in mailbox.mail[0].get_content()
    assert [b["title"] for b in web.taken("down")] == ["Alarms, 1 raised and 1 cleared: Tower <1>"]
    assert (len(web.taken("raised")), web.taken("stiffness")) == (1, [])


def test_destinations_are_tested_corrected_limited_and_removed(site):
    with web_server() as web:
        web.statuses["wrong"] = 404
        assert put(site, "desk", web.url("wrong")).status_code == 404
        put(site.register(alarms=LIMITS), "desk", web.url("wrong"))
        test = f"{site.path}/destinations/desk/test"
        assert site.http.post(test).json() == {"sent": False, "reason": "the service answered 404"}
        site.send(0, 500)
        wait_until(lambda: shown(site)["desk"]["failure"])
        assert put(site, "desk", web.url("right")).status_code == 200
        wait_until(lambda: web.taken("right"))
        assert site.http.post(test).json() == {"sent": True, "reason": None}
        titles = [body["title"] for body in web.taken("right")]
        assert titles == [f"Drift alarm: {site.id}", f"Swayline test: {site.id}"]

        for wrong in ({"url": SECRET}, {"url": [SECRET]}, {"url": SECRET, "kinds": [SECRET]}):
            refusal = site.http.put(f"{site.path}/destinations/desk", json=wrong)
            assert refusal.status_code == 422
            assert SECRET not in refusal.text
        answers = [put(site, f"n{n}", web.url("right")) for n in range(MOST_DESTINATIONS)]
        assert [answer.status_code for answer in answers[-2:]] == [201, 422]
        assert site.http.delete(f"{site.path}/destinations/desk").status_code == 204
        assert site.http.post(test).status_code == 404
        site.http.delete(site.path)
        assert shown(site.register()) == {}


def test_an_earthquake_is_told_once_and_again_only_if_its_figures_change(bare_redis):
    building, report = quakes.building(), quakes.triggered()
    worse = report | {"peak_corner_drift_ratio": [0.001, 0.03, None, 0.001]}

    async def run():
        async with connect(bare_redis.url, Settings()) as store:

            async def shake(report):
                journal = await store.journal("shaken")
                journal.recorder.add(Results(events=[EventRow(report)]), building)
                await store.fleet.hold("shaken", "me")
                await journal.commit("me")

            await store.buildings.register("shaken", building.model_dump_json().encode(), {})
            await shake(report | {"id": "before-any-destination"})
            await store.destinations.put("shaken", Destination("a", "", "", None, True))
            for revision in (report, report | {"frequency_after": 1.0}, worse):
                await shake(revision)
            waiting = await store.destinations.notices("shaken", "0-0", 10)
            await store.buildings.remove("shaken")
            return [notice for _, notice in waiting if notice]

    first, second = asyncio.run(run())
    assert (first.kind, first.title, second.title) == ("event", "Earthquake", "Earthquake, revised")
    assert first.page == f"#/buildings/shaken/events/{report['id']}"
    assert first.text.startswith(report["advice"])
    assert "drift is 3% ±" in second.text
    assert "in storey 2." in second.text
    with redis.Redis.from_url(bare_redis.url) as server:
        assert server.keys("*shaken*") == []


def test_environment_readings_are_served_with_the_frames(site):
    site.register(environment=[{"name": "air", "quantity": "temperature", "unit": "°F"}])
    site.post({"start": streams.EPOCH + 1, "channels": {"air": [50]}}).raise_for_status()
    status = site.send(0, 100).settle()
    assert status["environment"]["air"]["time"] == streams.EPOCH + 1
    air = site.get("history", fields="frames")["frames"]["channels"]["air"]
    assert air == [None] * 50 + [10] + [None] * 49
