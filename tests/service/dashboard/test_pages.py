import csv
import re
from datetime import UTC, datetime

import numpy as np
import pytest
from playwright.sync_api import expect

from estimators.simulation import weakened
from tests.support.browser import MARKUP, Site, chart, frame, in_sight, region, seconds, trace
from tests.support.servers import wait_until


def damaged_site(client, identity):
    alarms = {"comfort": None, "silence": None}
    building = frame(identity, name=MARKUP, simulated=True, alarms=alarms)
    return Site(client, building, changes={120: weakened(building.structure, 0.3, 1)}).send(240)


@pytest.fixture(scope="module")
def damaged(client):
    return damaged_site(client, "damaged")


def test_the_list_shows_state_and_alarms_and_leads_to_each_building(page, client, damaged):
    Site(client, frame("unfed"))
    page.goto("/")
    expect(page.get_by_role("row").filter(has_text="unfed")).to_contain_text("Waiting for data")
    page.get_by_label("Find a building").fill("damaged")
    expect(page.locator("tbody tr")).to_have_count(1)
    expect(page.locator("tbody tr")).to_contain_text(re.compile(r"Simulated.*1 alarm.*\d+ \w+ ago"))
    page.get_by_role("link", name=MARKUP).click()
    expect(page.get_by_role("heading", level=1)).to_have_text(MARKUP)
    expect(page.get_by_text("Simulated", exact=True)).to_be_visible()
    assert page.locator("main img").count() == 0


def test_charts_show_the_services_numbers_with_units_and_bands(page, damaged):
    damaged.show(page)
    latest, parameters = damaged.get("estimate"), damaged.get("parameters")
    load, std = (np.array(latest[name]) / 1e3 for name in ("load", "load_std"))
    wait_until(lambda: len(trace(page, "Total load", "Estimate")["x"]) > 1000)
    assert trace(page, "Floor loads", "Latest")["x"] == pytest.approx(load, abs=4 * std.max())
    band = trace(page, "Floor loads", "95%")["x"]
    assert np.subtract(band[:3], band[5:2:-1]) == pytest.approx(2 * 1.96 * std, rel=0.01)

    history = damaged.get("history", start=latest["time"] - 60)
    shear = trace(page, "Total load", "Estimate")
    assert max(shear["y"]) == pytest.approx(max(history["base_shear"]) / 1e3)
    assert seconds(shear["x"][-1]) == pytest.approx(latest["time"], abs=0.2)
    assert np.all(np.array(trace(page, "Total load", "95%")["y"][:1000]) > shear["y"][:1000])
    drift = trace(page, "Drift by storey", "Peak")
    assert drift["x"] == pytest.approx(1e3 * np.abs(history["drift"]).max(axis=0))
    assert min(drift["error_x"]["array"]) > 0
    assert set(trace(page, "Drift by storey", "Limit")["x"]) == {10}

    stiffness = trace(page, "Stiffness by storey", "Estimate")
    assert stiffness["x"] == pytest.approx(np.divide(parameters["stiffness"], 1e6))
    assert stiffness["marker"]["symbol"] == ["x", "circle", "circle"]
    assert trace(page, "Stiffness over time", "Baseline")["y"][0] == pytest.approx(300, rel=0.03)
    assert trace(page, "Stiffness over time", "Estimate")["y"][-1] == pytest.approx(210, rel=0.03)
    baseline = damaged.get("status")["baseline"]
    for label, name, size in (("Frequency", "frequency", 1), ("Damping", "damping_ratio", 0.01)):
        level = trace(page, f"{label} over time", "Baseline")["y"][0]
        assert level == pytest.approx(baseline[name][0] / size)
        upper = trace(page, f"{label} over time", "95%")["y"]
        expected = parameters[name][0] + 1.96 * parameters[f"{name}_std"][0]
        assert upper[len(upper) // 2 - 1] == pytest.approx(expected / size)
    ratio = trace(page, "Damping over time", "Estimate")["y"][-1]
    assert ratio == pytest.approx(100 * parameters["damping_ratio"][0])
    assert trace(page, "Spectra", "Modelled")["y"] == damaged.get("spectra")["modelled"][1]
    for label, unit in [
        ("Floor loads", "(kN)"),
        ("Total load", "(kN)"),
        ("Floor motion", "(mm)"),
        ("Drift by storey", "(mm)"),
        ("Stiffness over time", "(MN/m)"),
        ("Stiffness by storey", "(MN/m)"),
        ("Frequency over time", "(Hz)"),
        ("Damping over time", "(%)"),
        ("Spectra", "(m/s²)²/Hz"),
    ]:
        expect(in_sight(page, label)).to_contain_text(unit)

    motion = region(page, "Floor motion")
    motion.get_by_label("Quantity").select_option("Acceleration")
    expect(motion).to_contain_text("A sensor measures this")
    motion.get_by_label("Floor", exact=True).select_option("Floor 2")
    expect(motion).to_contain_text("No sensor measures this")
    expected = max(row[1] for row in history["acceleration"])
    assert max(trace(page, "Floor motion", "Estimate")["y"]) == pytest.approx(expected)


def test_the_watchs_first_wide_band_does_not_flatten_a_loss(page, damaged):
    damaged.show(page)
    label = "Frequency beside the normal"
    wait_until(lambda: len(trace(page, label, "Measured")["y"]) > 1)
    measured = trace(page, label, "Measured")["y"]
    low, high = chart(page, label).evaluate("(node) => node.layout.yaxis.range")
    assert 0.5 * min(measured) < low < min(measured) < max(measured) < high < 1.5 * max(measured)


def test_a_loss_that_the_model_found_first_still_shows_its_evidence(page, client):
    # The tracked modes need three analyses after the loss, and the third is published by 300 s.
    site = damaged_site(client, "explained").send(61)
    (alarm,) = site.get("alarms")["alarms"]
    assert not alarm.get("evidence")
    site.show(page)
    expect(region(page, "Evidence for the loss")).to_contain_text("standard deviations")
    probability = trace(page, "Place of the loss", "Probability")["x"]
    assert np.argmax(probability) == 0


@pytest.mark.slow
def test_the_elevation_sways_as_samples_arrive_and_the_page_says_when_they_stop(page, client):
    alarms = {"comfort": None, "silence": 3}
    site = Site(client, frame("swaying", alarms=alarms), ago=5)
    site.show(page)
    expect(page.get_by_role("status")).to_contain_text("No sample has been processed yet")
    outlines = set()

    def swayed():
        site.send(0.25)
        page.wait_for_timeout(200)
        outlines.add(page.locator(".elevation .walls").get_attribute("d"))
        return len(outlines) > 5 and page.locator(".badge", has_text="Live").count()

    wait_until(swayed)
    assert page.locator(".elevation .sensors").get_attribute("d").count("M") == 4
    assert page.locator(".elevation .arrows").get_attribute("d")
    expect(page.get_by_role("status")).to_contain_text("Data is stale")

    client.delete(site.path)
    expect(page.get_by_text("No such building")).to_be_visible()


@pytest.mark.slow
def test_a_changed_building_is_followed_even_to_another_structure_and_method(page, client):
    site = Site(client, frame("changing", ["acceleration"])).send(5)
    site.show(page)
    trace(page, "Stiffness by storey", "Estimate")
    modal = {"type": "modal", "masses": [2e5] * 3, "heights": [4] * 3, "frequencies": [2.6]}
    modal |= {"damping_ratios": [0.02], "mode_shapes": [[0.4, 0.8, 1]]}
    changed = site.building.model_copy(update={"structure": modal, "estimator": {"method": "mvu"}})
    client.put(site.path, json=changed.model_dump(mode="json")).raise_for_status()
    site.send(5)
    expect(page.get_by_role("status")).to_contain_text("Parameters are not identified")
    expect(region(page, "Stiffness by storey")).to_have_count(0)
    expect(region(page, "Frequency over time")).to_have_count(0)
    expect(region(page, "Modes of the model")).to_contain_text("As given")
    expect(region(page, "Alarms")).to_contain_text("Stiffness is not watched")
    expect(in_sight(page, "Spectra")).to_contain_text("This method gives no spectra")
    expect(region(page, "Modes of the model").locator("tbody tr")).to_have_text(
        [re.compile(r"^12\.6")]
    )


@pytest.mark.slow
def test_an_alarm_can_be_viewed_and_acknowledged_and_the_baseline_reset(page, client):
    site = damaged_site(client, "inspected")
    (alarm,) = site.get("alarms", open=True)["alarms"]
    site.show(page)
    expect(page.get_by_role("status")).to_contain_text("Stiffness alarm. Storey 1 has lost")
    row = region(page, "Alarms").get_by_role("row").filter(has_text="Open")
    row.get_by_role("button", name="View").click()
    expect(page.get_by_role("status")).to_contain_text("Showing the past")
    shown = trace(page, "Total load", "Estimate")["x"]
    assert seconds(shown[0]) == pytest.approx(alarm["time"] - 30, abs=1)

    row.get_by_role("button", name="Acknowledge").click()
    page.get_by_label("Note").fill(MARKUP)
    page.get_by_label("Note").press("Enter")
    expect(row).to_contain_text(MARKUP)
    assert site.get(f"alarms/{alarm['id']}")["acknowledged"]["note"] == MARKUP

    page.get_by_role("button", name="Reset baseline").click()
    page.get_by_role("button", name="Reset", exact=True).click()
    expect(page.get_by_role("status")).not_to_contain_text("Stiffness alarm")
    assert not site.get("alarms", open=True)["alarms"]


@pytest.mark.slow
def test_a_range_of_the_past_keeps_its_peaks_and_can_be_saved(page, damaged):
    damaged.show(page)
    trace(page, "Total load", "Estimate")
    page.get_by_role("button", name="Year").click()
    expect(page.get_by_role("status")).to_contain_text("Showing the past")
    everything = damaged.get("history", fields="base_shear", limit=10_000)["base_shear"]
    assert max(trace(page, "Total load", "Estimate")["y"]) == pytest.approx(max(everything) / 1e3)

    page.get_by_role("button", name="Custom").click()
    start = damaged.start + 11 + (damaged.start % 60 in (49, 39))  # the field drops ":00"
    for label, time in (("From", start), ("To", start + 10)):
        text = datetime.fromtimestamp(time, UTC).isoformat()[:19]
        page.get_by_label(label, exact=True).fill(text)
    page.get_by_role("button", name="Show").click()
    expect(page.get_by_role("status")).to_contain_text(text.replace("T", " "))
    with page.expect_download() as saved:
        page.get_by_role("button", name="Estimates").click()
    rows = list(csv.DictReader(saved.value.path().read_text("utf-8-sig").splitlines()))
    assert [float(rows[i]["time"]) - start for i in (0, -1)] == pytest.approx([0, 10], abs=0.03)

    page.get_by_role("button", name="Live").click()
    expect(page.get_by_role("status")).not_to_contain_text("Showing the past")


@pytest.mark.slow
def test_statistics_stand_in_where_full_rate_results_are_gone(page, client):
    building = frame("long", history={"full_rate": 1}, estimator={"identify": False})
    site = Site(client, building, ago=7200)
    for _ in range(7):
        site.send(200)
    assert site.get("history", limit=1)["time"][0] > site.start + 600
    highest = site.get("statistics")["max"]["base_shear"][0] / 1e3
    site.show(page)
    trace(page, "Total load", "Estimate")
    page.get_by_role("button", name="Day").click()
    band = trace(page, "Total load", "Lowest to highest")["y"]
    assert band[0] == pytest.approx(highest)


@pytest.mark.slow
def test_it_reconnects_after_a_restart_with_nothing_missed_or_repeated(page, service, client):
    site = Site(client, frame("restarted")).send(5)
    site.show(page)
    wait_until(lambda: len(trace(page, "Total load", "Estimate")["x"]) > 50)
    service.stop()
    try:
        expect(page.get_by_role("status")).to_contain_text("No connection to the service")
    finally:
        service.start()
    site.send(5)
    wait_until(lambda: seconds(trace(page, "Total load", "Estimate")["x"][-1]) > site.start + 9.5)
    steps = np.diff([seconds(time) for time in trace(page, "Total load", "Estimate")["x"]])
    assert 0 < steps.min() <= steps.max() < 0.15
    expect(page.get_by_role("status")).not_to_contain_text("No connection")


@pytest.mark.slow
def test_a_socket_that_dies_without_a_word_is_replaced(page, client):
    site, sockets = Site(client, frame("silenced")).send(5), []

    def mute_the_first(socket):
        sockets.append(socket)
        if len(sockets) > 1:
            socket.connect_to_server()

    page.route_web_socket(re.compile("/live"), mute_the_first)
    site.show(page)
    wait_until(lambda: site.send(0.5) and not page.wait_for_timeout(300) and len(sockets) > 1)
    assert trace(page, "Total load", "Estimate")["y"]


def test_nothing_is_told_by_colour_alone(page, client, damaged):
    damaged.show(page)
    for label, one, other in [
        ("Spectra", "Measured", "Modelled"),
        ("Frequency over time", "Estimate", "Baseline"),
        ("Floor loads", "Latest", "Range"),
    ]:
        assert len({trace(page, label, name)["line"].get("dash") for name in (one, other)}) == 2
    assert page.locator(".elevation .flagged").get_attribute("d")
    sign = "(node) => getComputedStyle(node, '::before').content"
    tones = (".badge.good", ".badge.info", ".badge.alarm", ".notice.warning")
    page.get_by_role("button", name="Year").click()
    assert len({page.locator(tone).first.evaluate(sign) for tone in tones}) == 4

    Site(client, frame("strained", alarms={"drift": [1e-6, 1, 1]})).send(5).show(page)
    over = trace(page, "Drift by storey", "Over")
    assert (over["y"], over["marker"]["pattern"]["shape"]) == ([1], "/")


@pytest.mark.parametrize("size", [{"width": 1400, "height": 900}, {"width": 390, "height": 1200}])
def test_the_alarms_are_near_the_top(page, damaged, size):
    page.set_viewport_size(size)
    damaged.show(page)
    expect(region(page, "Alarms").get_by_role("button", name="View")).to_be_in_viewport()


def test_a_phone_folds_the_caveats_but_not_the_verdict(page, client):
    page.set_viewport_size({"width": 390, "height": 800})
    outline = {"type": "outline", "heights": [4] * 3}
    Site(client, frame("folded", ["acceleration"], structure=outline)).send(3).show(page)
    expect(page.get_by_text("No result can be used yet")).to_be_in_viewport()
    expect(page.get_by_text("The static load is not observed")).to_be_hidden()
    page.get_by_text("caveats on these numbers").click()
    expect(page.get_by_text("The static load is not observed")).to_be_visible()


def test_it_fits_a_phone_and_follows_light_and_dark(page, damaged):
    page.set_viewport_size({"width": 360, "height": 740})
    page.emulate_media(color_scheme="dark")
    damaged.show(page)

    def colours():
        chart(page, "Total load").scroll_into_view_if_needed()
        body = page.evaluate("getComputedStyle(document.body).backgroundColor")
        return int(re.search(r"\d+", body)[0]), trace(page, "Total load", "Estimate")["line"]

    dark = colours()
    assert page.evaluate("document.documentElement.scrollWidth") == 360
    assert 280 < chart(page, "Total load").evaluate("(node) => node.layout.width") < 360
    page.get_by_role("button", name="Light").click()
    wait_until(lambda: colours()[1] != dark[1])
    page.reload()
    assert dark[0] < 50 < 200 < colours()[0]

    page.get_by_role("link", name="Buildings").click()
    expect(page.get_by_text(re.compile(r"ago$")).first).to_be_in_viewport(ratio=1)
