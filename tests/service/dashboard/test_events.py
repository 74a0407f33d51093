"""An earthquake on the dashboard, and its report on paper."""

import re

import pytest
from playwright.sync_api import expect

from service.report.page import render_event
from tests.support import quakes
from tests.support.browser import MARKUP, chart, region, tile, trace, watched_page
from tests.support.quakes import ONSET, send
from tests.support.sites import Site


@pytest.mark.slow
def test_an_earthquake_is_announced_listed_first_and_has_a_page(page, service, client):
    Site(service, client, "a-calm-one").register()
    outline = {"type": "outline", "heights": quakes.STRUCTURE["heights"]}
    site = Site(service, client, "shaken")
    send(site.register(**quakes.description(name=MARKUP, structure=outline)), ONSET - 5, ONSET + 5)
    page.goto("/#/buildings/shaken")
    expect(page.get_by_role("status")).to_contain_text("An earthquake is being recorded.")
    expect(page.get_by_role("status")).to_contain_text("loads are held")
    expect(page.get_by_role("group", name="Total load").first).to_contain_text("Held")
    send(site, ONSET + 5, ONSET + 50)
    expect(region(page, "Earthquakes").locator("tbody tr")).to_have_count(1)
    (event,) = site.get("events")["events"]

    page.goto("/#/")
    page.locator(".list tbody tr").first.locator("td").last.get_by_role("link").click()
    expect(page.get_by_role("heading", level=1)).to_have_text(f"Earthquake at {MARKUP}")
    bars = trace(page, "Peak drift by storey", "Peak")
    assert bars["x"] == pytest.approx([100 * drift for drift in event["peak_drift_ratio"]])
    assert bars["error_x"]["array"] == pytest.approx(
        [196 * s for s in event["peak_drift_ratio_std"]]
    )
    limits = chart(page, "Peak drift by storey").evaluate("(node) => node.layout.shapes")
    assert limits[0]["x0"] == pytest.approx(100 * event["drift_limits"][0])
    assert sum(trace(page, "Damage state", "Probability")["x"]) == pytest.approx(100)
    expect(tile(page, "Residual drift ratio")).to_contain_text("Unknown")
    expect(page.locator("main")).to_contain_text(f"first: storey {event['inspect_first'][0]}")
    assert "safe" not in page.locator("main").inner_text().lower()
    with page.expect_download() as saved:
        page.get_by_role("button", name="Samples (CSV)").click()
    assert saved.value.path().read_text().startswith("time,ground,first")


@pytest.mark.slow
@pytest.mark.parametrize("known", [True, False])
def test_the_report_fits_one_page_without_a_network(browser, tmp_path, known):
    event = quakes.triggered() | {"notes": ["A long note on the result. " * 6] * 30}
    if not known:
        event = quakes.unanalysed()
    path = tmp_path / "event.html"
    path.write_bytes(render_event(quakes.building(name=MARKUP).model_dump(mode="json"), event))
    with watched_page(browser, path.as_uri(), offline=True) as page:
        page.goto(path.as_uri())
        expect(page.locator(".notice")).to_contain_text("Damage state" if known else "unknown")
        assert not re.search("NaN|undefined|null|Infinity", page.locator("main").inner_text())
        margin = dict.fromkeys(("top", "bottom", "left", "right"), "1cm")
        for paper in ("A4", "Letter"):
            assert len(re.findall(rb"/Type /Page\b", page.pdf(format=paper, margin=margin))) == 1
