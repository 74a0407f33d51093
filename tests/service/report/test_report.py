import json
import re

import numpy as np
import pytest
from playwright.sync_api import expect

from estimators import Parameters
from service.cli import main
from service.pipeline.results import Alarm, ParameterRow, Results
from service.report import Report
from tests.support.browser import MARKUP, chromium, frame, region, shaded, tile, trace, watched_page


@pytest.fixture(scope="module")
def browser():
    with chromium() as launched:
        yield launched


def replayed(folder, building, *scenario):
    path, out = folder / "building.json", folder / "results"
    path.write_text(json.dumps(building))
    assert main(["simulate", str(path), "--out", str(folder), *scenario]) == 0
    replay = ["replay", str(path), str(folder / "record.csv"), "--out", str(out)]
    assert main([*replay, "--format", "npz"]) == 0
    return out


def test_a_replays_report_shows_its_results_without_a_network(browser, tmp_path):
    building = frame("reported", name=MARKUP).model_dump(mode="json")
    building["sensors"][0]["name"] = MARKUP
    out = replayed(tmp_path, building, "--seconds", "300", "--loss", "0.3", "--storey", "1")
    estimates, parameters = (dict(np.load(out / f"{n}.npz")) for n in ("estimates", "parameters"))

    address = (out / "report.html").as_uri()
    with watched_page(browser, address, offline=True) as page:
        page.goto(address)
        expect(page.get_by_role("heading", level=1)).to_have_text(MARKUP)
        assert page.title().startswith(MARKUP)
        assert page.locator("img").count() == 0

        def rows(name):
            return region(page, name).locator("tbody tr")

        def cell(name, row, column):
            text = rows(name).nth(row).locator("td").nth(column).inner_text()
            return [float(part) for part in re.findall(r"[\d.]+", text.replace(",", ""))]

        shear = trace(page, "Total load", "Estimate")["y"]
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
        expect(page.locator(".notices")).to_contain_text("Stiffness was lost in this time")
        (start, end), *_ = shaded(page, "Total load")
        assert start == 0
        assert end in parameters["time"][1:]


def test_a_report_without_alarms_gives_no_comfort_that_the_record_cannot(browser, tmp_path):
    building = frame("brief", ["acceleration"]).model_dump(mode="json")
    address = (replayed(tmp_path, building, "--seconds", "3") / "report.html").as_uri()
    with watched_page(browser, address, viewport={"width": 360, "height": 740}) as page:
        page.goto(address)
        notices = page.locator(".notice")
        expect(notices.first).to_contain_text("No alarm was raised. Stiffness is not watched")
        expect(notices).to_contain_text(["static load", "have not converged", "told apart"])
        assert page.locator(".good", has_not_text="OK").count() == 0
        expect(tile(page, "Peak total load (dynamic)")).to_contain_text("Not converged")
        expect(region(page, "Total load")).to_contain_text("Dynamic part only")
        expect(region(page, "Peak values").locator("td").nth(1)).to_contain_text("†")
        assert page.evaluate("document.documentElement.scrollWidth") == 360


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


def test_thinning_keeps_a_short_spell_without_convergence(tmp_path):
    report, one = Report(frame("long")), np.ones(3)
    rows = [Parameters(time, one, one, one, one, converged=time != 1001) for time in range(3000)]
    report.add(Results(parameters=[ParameterRow(row.sample, row) for row in rows]))
    block = embedded(report, tmp_path / "report.html")["parameters"]
    spell = block["converged"].index(False)
    assert block["time"][spell : spell + 2] == [1001, 1002]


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
