import json
import re

import numpy as np
import pytest
from playwright.sync_api import expect

from estimators import Parameters
from service.cli import main
from service.pipeline.results import Alarm, ParameterRow, Results
from service.report import Report
from tests.support.browser import MARKUP, chromium, frame, trace, watched_page


def test_a_replays_report_shows_its_results_without_a_network(tmp_path):
    building = frame("reported", name=MARKUP).model_dump(mode="json")
    building["sensors"][0]["name"] = MARKUP
    path, out = tmp_path / "building.json", tmp_path / "results"
    path.write_text(json.dumps(building))
    damage = ["--seconds", "300", "--loss", "0.3", "--storey", "1"]
    assert main(["simulate", str(path), "--out", str(tmp_path), *damage]) == 0
    replay = ["replay", str(path), str(tmp_path / "record.csv"), "--out", str(out)]
    assert main([*replay, "--format", "npz"]) == 0
    estimates, parameters = (dict(np.load(out / f"{n}.npz")) for n in ("estimates", "parameters"))

    address = (out / "report.html").as_uri()
    with chromium() as browser, watched_page(browser, address, offline=True) as page:
        page.goto(address)
        expect(page.get_by_role("heading", level=1)).to_have_text(MARKUP)
        assert page.title().startswith(MARKUP)
        assert page.locator("img").count() == 0

        def rows(name):
            return page.get_by_role("region", name=name, exact=True).locator("tbody tr")

        def cell(name, row, column):
            text = rows(name).nth(row).locator("td").nth(column).inner_text()
            return [float(part) for part in re.findall(r"[\d.]+", text.replace(",", ""))]

        shear = trace(page, "Base shear", "Estimate")["y"]
        assert len(shear) < len(estimates["time"]) / 5
        extremes = estimates["base_shear"].min(), estimates["base_shear"].max()
        assert [1e3 * min(shear), 1e3 * max(shear)] == pytest.approx(extremes, rel=1e-6)
        roof = 1e3 * abs(estimates["displacement"][:, -1]).max()
        assert cell("Peak values", 0, 2)[0] == pytest.approx(roof, rel=0.01)
        value, spread = cell("Storey stiffness", 2, 1)
        assert value == pytest.approx(parameters["stiffness"][-1, 0] / 1e6, rel=0.005)
        assert spread == pytest.approx(1.96 * parameters["stiffness_std"][-1, 0] / 1e6, rel=0.06)
        expect(rows("Alarms").first).to_contain_text("Storey 1 has lost")
        expect(rows("Data quality").first).to_contain_text(f"{MARKUP}OK")
        assert trace(page, "Spectra", "Measured")["y"]


def embedded(report, path):
    report.write(path, {}, None)
    return json.loads(re.search(r'id="data">(.*?)</script>', path.read_text("utf-8"))[1])


@pytest.mark.parametrize("count", [1, 401, 402, 5003])
def test_parameter_rows_are_thinned_evenly_between_the_first_and_the_last(tmp_path, count):
    report, one = Report(frame("long")), np.ones(3)
    rows = [ParameterRow(time, Parameters(time, one, one, one, one)) for time in range(count)]
    report.add(Results(parameters=rows))
    times = embedded(report, tmp_path / "report.html")["parameters"]["time"]
    assert min(count, 200) <= len(times) <= 400
    assert (times[0], times[-1]) == (0, count - 1)
    assert len(set(np.diff(times[:-1]))) <= 1


def test_a_flood_of_one_kind_of_alarm_is_counted_and_hides_no_other(tmp_path):
    report = Report(frame("noisy"))
    for time in range(1000):
        both = [Alarm(f"a{time}", "comfort", time, "", cleared=end) for end in (None, time + 0.5)]
        report.add(Results(alarms=both))
    report.add(Results(alarms=[Alarm("loss", "stiffness", 1000, "")]))
    data = embedded(report, tmp_path / "report.html")
    assert data["alarms_raised"] == 1001
    assert len(data["alarms"]) == 101
    assert [alarm["id"] for alarm in data["alarms"] if alarm["cleared"] is None] == ["loss"]
