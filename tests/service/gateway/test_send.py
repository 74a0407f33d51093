import json
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
from websockets.sync.client import connect

from service.building import load_building
from service.cli import main
from tests.support.feeding import EXAMPLE, RATE, ROOT, Feed, packets
from tests.support.servers import PATIENCE, Server, free_port, wait_until


def files(folder, name, count=None, names=("first", "roof", "sway")):
    table = np.vstack([np.column_stack([p.channels[n] for n in names]) for p in packets()[:count]])
    record, building = folder / f"{len(table)}-{names[0]}.csv", folder / "building.json"
    np.savetxt(record, table, "%.17g", ",", header=",".join(names))
    building.write_text(json.dumps(EXAMPLE | {"id": name}))
    return [str(building), str(record)]


def palisaden(folder, shared, minutes):
    """The roof of an eight-storey timber building, as an outline and a CSV."""
    places = [(180, -5.5, 3), (270, -5.5, 3), (180, 3.5, 3), (270, 3.5, 3), (180, -2.5, -3)]
    sensors = [
        {"name": f"ch{number}", "quantity": "acceleration", "floor": 8, "unit": "mg"}
        | {"direction": direction, "position": position}
        for number, (direction, *position) in enumerate(places, 1)
    ]
    structure = {"type": "outline", "heights": [3] * 8, "plan": [15, 10]}
    described = {"id": "palisaden", "sample_rate": 100, "structure": structure, "sensors": sensors}
    building, record = folder / "palisaden.json", folder / "palisaden.csv"
    building.write_text(json.dumps(described))
    table = np.load(shared / "data" / "palisaden" / "first-half.npy")[: 6000 * minutes, :5]
    np.savetxt(record, table, "%.9g", ",", header=",".join(sensor["name"] for sensor in sensors))
    return building, record


@pytest.mark.slow
def test_a_subscriber_gets_palisadens_three_modes_in_ten_minutes(service, shared, tmp_path):
    building, record = palisaden(tmp_path, shared, minutes=10)
    feed = Feed(service.url, "palisaden")
    feed.http.put(feed.path, content=building.read_bytes()).raise_for_status()
    with connect(f"{service.ws_url}{feed.path}/live?fields=time", max_queue=None) as live:
        assert main(["send", str(building), str(record), "--url", service.url]) == 0
        row = {"type": None}
        # The last analysis that is published within the record ends half a minute before it does.
        while row["type"] != "modes" or row["time"] < 569:
            row = json.loads(live.recv(PATIENCE))
    lowest = [mode["frequency"] for mode in row["modes"][:3]]
    assert lowest == pytest.approx([1.882, 2.421, 2.689], rel=0.005)  # from pyOMA2's example


def test_the_shake_table_record_streams_to_a_subscriber(service, shared):
    folder = shared / "data" / "shake-table"
    feed = Feed(service.url, "shake-table")
    spec = load_building(folder / "building.json").model_dump(mode="json")
    feed.http.put(feed.path, json=spec).raise_for_status()
    command = [sys.executable, "-m", "service", "send", folder / "building.json"]
    with connect(f"{service.ws_url}{feed.path}/live", max_size=None, max_queue=None) as live:
        assert json.loads(live.recv(PATIENCE))["type"] == "state"
        subprocess.run([*command, *folder.glob("*.csv"), "--url", service.url], check=True)
        times, frequencies = [], []
        while len(times) < 12117:
            message = json.loads(live.recv(PATIENCE))
            if message["type"] == "estimates":
                times += message["time"]
                assert np.isfinite(np.array(message["acceleration"], float)).all()
            elif message["type"] == "parameters":
                frequencies.append(message["frequency"][0])
    np.testing.assert_allclose(times, np.arange(12117) / 120, atol=1e-9)
    assert frequencies[-1] == pytest.approx(3.69, rel=0.03)
    assert feed.get("parameters")["frequency"][0] == pytest.approx(3.69, rel=0.03)


def test_sending_again_goes_on_where_the_results_end(service, tmp_path, capsys):
    feed = Feed(service.url, "resumed")
    assert main(["send", *files(tmp_path, "resumed", 40), "--url", service.url]) == 0
    feed.wait_for(40)
    assert main(["send", *files(tmp_path, "resumed"), "--url", service.url]) == 0
    assert "Left out 3,000" in capsys.readouterr().out
    feed.wait_for(80)
    np.testing.assert_allclose(feed.get("history")["time"], np.arange(2000) / RATE)


def test_speed_paces_the_record_and_start_moves_it(service, tmp_path):
    arguments = ["send", *files(tmp_path, "paced", 20), "--url", service.url, "--speed", "10"]
    began = time.monotonic()
    assert main([*arguments, "--start", "2024-03-25T12:00Z"]) == 0
    assert time.monotonic() - began > 0.99
    feed = Feed(service.url, "paced")
    feed.wait_for(20)
    assert feed.get("estimate")["time"] == pytest.approx(1711368009.98, abs=1e-4)


def test_an_ingest_token_sends_some_of_the_sensors(guarded, admin, tmp_path, monkeypatch, capsys):
    feed = Feed(guarded.url, "shared", admin).register()
    arguments = ["send", *files(tmp_path, "shared", 4, ["roof"]), "--url", guarded.url, "--partial"]
    monkeypatch.delenv("SWAYLINE_ADMIN_TOKEN", raising=False)
    monkeypatch.setenv("SWAYLINE_TOKEN", "")
    assert main(arguments) == 2
    assert "401" in capsys.readouterr().err
    issued = feed.http.post("/v1/tokens", json={"role": "ingest", "building": "shared"})
    monkeypatch.setenv("SWAYLINE_TOKEN", issued.json()["token"])
    assert main(arguments) == 0
    assert wait_until(lambda: (feed.status["stream"] or {}).get("samples")) == 100


def test_a_wrong_address_or_record_gets_a_message(service, tmp_path, capsys):
    arguments = ["send", *files(tmp_path, "never", 2), "--patience", "0", "--url"]
    assert main([*arguments, f"http://127.0.0.1:{free_port()}"]) == 2
    assert "cannot reach" in capsys.readouterr().err
    assert main([*arguments, "127.0.0.1"]) == 2
    assert "must look like http://" in capsys.readouterr().err
    assert main(["send", *files(tmp_path, "never", 2, ["roof"]), "--url", service.url]) == 2
    assert "no record has the column 'first'" in capsys.readouterr().err
    building, record = files(tmp_path, "never")
    with Path(record).open("a") as file:
        file.write("1.5,2.5,3.5\n" * 100_000 + "1.5,oops,3.5\n")
    assert main(["send", building, record, "--url", service.url]) == 2
    assert "line 102002: in column 'roof', 'oops'" in capsys.readouterr().err
    feed = Feed(service.url, "never")
    assert feed.http.get(feed.path).status_code == 404


def test_the_examples_run(service):
    feed = Feed(service.url, "example")

    def example(name, url, ready):
        return Server([sys.executable, ROOT / "examples" / name, url], ready)

    with (
        example("gateway.py", service.url, lambda _: feed.http.get(feed.path).is_success),
        example("subscriber.py", service.ws_url, lambda s: s.log.count(" kN") >= 3) as subscriber,
    ):
        shears = [float(s.split()[2]) for s in subscriber.log.splitlines() if s.endswith("kN")]
    assert 5 < shears[-1] < 500  # 20 m/s on a 12 m wall
