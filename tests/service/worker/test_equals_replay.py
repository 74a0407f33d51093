"""The service gives the numbers that `swayline replay` gives."""

import json

import numpy as np
import pytest

from estimators.derived import DERIVED_FIELDS
from estimators.methods import METHODS
from estimators.results import ESTIMATE_FIELDS
from estimators.simulation import Wind, simulate
from service.cli import main
from tests.support import servers, spatial, streams
from tests.support.sites import (
    QUIET,
    Site,
    client,
    expected,
    joined,
    packet,
    reaches,
    receive,
    receive_until,
)

SAMPLES = 2100


@pytest.fixture(scope="module")
def replayed(tmp_path_factory):
    folder = tmp_path_factory.mktemp("replay")
    (folder / "building.json").write_text(json.dumps(streams.description(alarms=QUIET)))
    time = streams.EPOCH + np.arange(SAMPLES) / streams.RATE
    table = np.column_stack([time, *packet(0, SAMPLES)["channels"].values()])
    header = ",".join(["time", *streams.NAMES])
    np.savetxt(folder / "record.csv", table, "%.17g", ",", header=header, comments="")
    files = [str(folder / "building.json"), str(folder / "record.csv")]
    assert main(["replay", *files, "--out", str(folder / "out"), "--format", "npz"]) == 0
    return [dict(np.load(folder / "out" / f"{n}.npz")) for n in ("estimates", "parameters")]


def assert_same(found, wanted, name):
    np.testing.assert_allclose(found, wanted, 0, 1e-9 * abs(wanted).max(), err_msg=name)


def assert_replayed(messages, replayed):
    estimates, parameters = replayed
    np.testing.assert_allclose(joined(messages, "time"), estimates["time"], 0, 1e-6)
    for name in ESTIMATE_FIELDS:
        assert_same(joined(messages, name), estimates[name], name)
    rows = [message for message in messages if message["type"] == "parameters"]
    assert len(rows) == len(parameters["time"]) > 1
    for name in ("stiffness", "stiffness_std", "frequency", "damping_ratio"):
        assert_same([row[name] for row in rows], parameters[name], name)


def all_that_is_left(site, socket):
    """A change of name is announced after everything that was sent before it."""
    site.register(name="renamed")
    return receive_until(socket, lambda message: message["type"] == "building")


@pytest.mark.parametrize("size", [1, 7, 500])
def test_live_results_equal_replay_whatever_the_packet_size(site, replayed, size):
    with site.register().socket(fields="all") as live, site.socket("frames") as gateway:
        firsts = range(0, SAMPLES, size)
        for first in firsts:
            gateway.send(json.dumps(packet(first, min(first + size, SAMPLES))))
        assert all(receive(gateway)["type"] == "ack" for _ in firsts)
        assert_replayed(all_that_is_left(site, live), replayed)


def test_a_spatial_outline_gives_what_replay_gives(site, tmp_path):
    building = spatial.outline(site.id).model_dump(mode="json")
    record = simulate(spatial.truth().setup, 125, Wind(), seed=1)
    names, table = [sensor["name"] for sensor in building["sensors"]], record.samples
    files = [str(tmp_path / "building.json"), str(tmp_path / "record.csv")]
    (tmp_path / "building.json").write_text(json.dumps(building))
    np.savetxt(files[1], table, "%.17g", ",", header=",".join(names))
    flags = ["--out", str(tmp_path), "--format", "npz", "--fields", ",".join(DERIVED_FIELDS[::2])]
    assert main(["replay", *files, *flags]) == 0

    site.register(**building)
    with site.socket(fields=",".join(["all", *DERIVED_FIELDS])) as live:
        for first in range(0, len(table), 37):
            channels = dict(zip(names, table[first : first + 37].T.tolist(), strict=True))
            site.post({"start": first / spatial.RATE, "channels": channels}).raise_for_status()
        site.register(**building | {"name": "renamed"})
        messages = receive_until(live, lambda message: message["type"] == "building")
    for name, wanted in np.load(tmp_path / "estimates.npz").items():
        assert_same(joined(messages, name), wanted, name)
    assert joined(messages, "load").shape == (len(table), 3, 3)
    rows = [message for message in messages if message["type"] == "parameters"]
    for name, wanted in np.load(tmp_path / "parameters.npz").items():
        assert_same([row[name] for row in rows], wanted, name)
    modes = [mode for row in messages if row["type"] == "modes" for mode in row["modes"]]
    tracked = np.load(tmp_path / "modes.npz")
    assert_same([mode["frequency"] for mode in modes], tracked["frequency"], "modes")
    shapes = np.array([list(mode["shape"].values()) for mode in modes], dtype=float)
    np.testing.assert_allclose(shapes, tracked["shape"], atol=1e-9)
    summary, latest = json.loads((tmp_path / "summary.json").read_text()), site.get("modes")
    found, wanted = (
        np.array([mode["building_shape"] for mode in row["modes"] if mode["building_shape"]])
        for row in (latest, summary)
    )
    assert wanted.shape[1:] == (3, 3)
    assert_same(found, wanted, "the building's shapes")


@pytest.mark.slow
def test_live_results_equal_replay_across_a_restart_and_so_for_every_method(tmp_path, replayed):
    options = {method: {"method": method} for method in METHODS[1:]}
    options["particle"]["particles"] = 200
    with servers.serve(tmp_path) as server, client(server) as http:
        site = Site(server, http).register()
        others = {m: Site(server, http).register(estimator=options[m]) for m in options}
        for other in others.values():
            other.send(0, 333).settle()
        with site.socket(fields="all") as live:
            site.send(0, 1003)
            messages = receive_until(live, reaches(1002))
        site.send(1003, 1300, size=7)

        assert server.stop() == 0
        server.start()

        site.send(1200, SAMPLES)
        with site.socket(fields="all", cursor=messages[-1]["cursor"]) as live:
            assert_replayed(messages + all_that_is_left(site, live), replayed)
        for method, other in others.items():
            assert other.send(333, 700).settle()["model"]["method"] == method
            wanted = streams.field(expected(700, estimator=options[method]), "load")
            assert_same(other.get("history")["load"], wanted, method)
