"""This release opens what every release has stored, and goes on from it."""

import asyncio
import json
import tarfile
from importlib.metadata import version

import numpy as np
import pytest
import redis

from estimators.latent.identification import pooling
from service.building import Building
from service.cli import main
from service.pipeline import Pipeline
from service.runtime.settings import Settings
from service.store import keys, open_store
from tests.service.store.stored_state import ADMIN, FOLDER, answers, embedded, records, sequel
from tests.support import servers, streams
from tests.support.sites import Site, client

FIXTURES = sorted(FOLDER.glob("*.tar.xz"))
# Far above rounding and far below a filter that has lost its state, as a test here shows.
# Rounding can change which particles survive.
TOLERANCE = {"particle": 0.005}
USUAL_TOLERANCE = 1e-3


@pytest.fixture(params=FIXTURES, ids=lambda path: path.name)
def stored(request, tmp_path):
    with tarfile.open(request.param) as archive:
        archive.extractall(tmp_path, filter="data")
    return json.loads((tmp_path / "expected.json").read_text())


def assert_holds(found, wanted, where=""):
    """Exactly equal, but that a later release may add fields."""
    if isinstance(wanted, dict):
        for name, value in wanted.items():
            assert_holds(found[name], value, f"{where}/{name}")
    elif isinstance(wanted, list) and wanted and isinstance(wanted[0], dict):
        for pair in zip(found, wanted, strict=True):
            assert_holds(*pair, where)
    else:
        assert found == wanted, where


def error(found, wanted):
    return streams.relative_error(np.array(found), np.array(wanted))


def test_this_release_has_its_fixture():
    assert FOLDER / f"{version('swayline')}.tar.xz" in FIXTURES


@pytest.mark.parametrize("source", ["data", pytest.param("backup", marks=pytest.mark.slow)])
def test_stored_data_is_read_and_each_filter_goes_on(
    stored, tmp_path, source, webhook, monkeypatch
):
    folder = tmp_path / "data"
    if source == "backup":
        folder = tmp_path / "restored"
        assert main(["restore", str(tmp_path / "backup"), "--data-dir", str(folder)]) == 0
    webhook.calls.pop("latent-force", None)
    archive = {"archive": folder / "archive"} if "records" in stored or source == "backup" else {}
    with (
        embedded(folder) as url,
        servers.api(url, admin_token=ADMIN, **archive) as server,
        client(server, stored["token"]) as http,
    ):
        sites = {name: Site(server, http, name) for name in stored["answers"]}
        assert_holds({name: answers(site) for name, site in sites.items()}, stored["answers"])
        for name, wanted in stored.get("records", {}).items():
            site = Site(server, http, name)
            assert_holds(answers(site) | records(site), wanted, name)
        assert_same_description_changes_nothing(server, stored["answers"])
        # An earlier release must refuse the store from now on.
        assert int(redis.Redis.from_url(url).get(keys.FORMAT)) == keys.FORMAT_VERSION > 1
        shear = sites["mvu"].get("estimate", fields="storey_shear")["storey_shear"]
        assert (None in shear) == ("records" not in stored)  # up to 0.2.0, no masses were stored
        saved = {name: asyncio.run(resumed(url, name)) for name in sites}
        hook = f"http://127.0.0.1:{webhook.server_port}"
        with servers.worker(url, webhook_url=hook, **archive) as worker:
            for name, site in sites.items():
                before = stored["answers"][name]["status"]
                found, wanted = sequel(site, before["last_sample"]), stored["sequels"][name]
                if found["parameters"]["time"] != wanted["parameters"]["time"]:
                    found["parameters"] = fit_at(
                        wanted["parameters"]["time"], saved[name], monkeypatch
                    )
                assert_goes_on(name, found, wanted)
                assert site.get("status")["failure"] == before["failure"]
            calls = servers.wait_until(lambda: webhook.calls.get("latent-force"), "the webhook")
        assert "Traceback" not in worker.log
        (alarm,) = stored["answers"]["latent-force"]["alarms"]["alarms"]
        assert json.loads(calls[0][2])["alarm"]["id"] == alarm["id"]
        status = sites["latent-force"].get("status")
        assert status["baseline"] is not None
        assert_holds(status["baseline"], stored["answers"]["latent-force"]["status"]["baseline"])
        assert status["open_alarms"] == 1


def assert_same_description_changes_nothing(server, stored):
    with client(server, ADMIN) as http:
        for name, found in stored.items():
            answer = http.put(f"/v1/buildings/{name}", json=found["building"])
            assert answer.json()["changed"] is False, name


async def resumed(url, name):
    async with open_store(Settings(redis_url=url)) as store:
        state, _ = (await store.journal(name)).saved_state()
    return Pipeline.resume(state)


def fit_at(time, pipeline, monkeypatch):
    """The fit that an earlier release showed at once, and that a settled building now puts off."""
    monkeypatch.setattr(pooling, "_SETTLED_STREAK", np.inf)
    wind, first = streams.in_wind(900), pipeline.estimator.samples_seen
    # The reversed samples only pass the time until it is adopted.
    table = np.r_[wind[first:], wind[::-1][: 66 * streams.RATE]]
    stream = streams.packets(table, 250, start=streams.EPOCH + first / streams.RATE)
    rows = streams.feed(pipeline, stream).parameters
    (row,) = [row for row in rows if abs(row.time - time) < 0.001]
    return row.parameters.fields()


def assert_goes_on(name, found, wanted):
    tolerance = TOLERANCE.get(name, USUAL_TOLERANCE)
    assert found["samples"] == wanted["samples"], name
    assert found["estimates"]["time"] == wanted["estimates"]["time"], name
    for field in ("load", "displacement"):
        assert error(found["estimates"][field], wanted["estimates"][field]) < tolerance, name
    for field in ("frequency", "frequency_std"):
        np.testing.assert_allclose(
            found["parameters"][field], wanted["parameters"][field], 10 * tolerance, err_msg=name
        )


@pytest.mark.slow
def test_a_filter_that_had_lost_its_state_would_not_pass(stored):
    wind = streams.in_wind(900)
    for name, found in stored["answers"].items():
        wanted = stored["sequels"][name]["estimates"]
        first, rows = found["status"]["samples"], len(wanted["time"])
        _, results = streams.run(Building(**found["building"]), wind[first : first + 3 * rows])
        worst = max(
            error(streams.field(results, field)[:rows], wanted[field])
            for field in ("load", "displacement")
        )
        assert worst > 2 * TOLERANCE.get(name, USUAL_TOLERANCE), name


@pytest.mark.slow
def test_an_identifier_that_had_lost_its_state_would_not_pass(stored):
    found, wanted = stored["answers"]["latent-force"], stored["sequels"]["latent-force"]
    rest = streams.in_wind(900)[found["status"]["samples"] :]
    pipeline, _ = streams.run(Building(**found["building"]), rest)
    pipeline.estimator.adopt_jobs()
    ratio = pipeline.parameters.frequency_std / wanted["parameters"]["frequency_std"]
    assert ratio.min() > 1 + 20 * USUAL_TOLERANCE  # twice what `assert_goes_on` allows
