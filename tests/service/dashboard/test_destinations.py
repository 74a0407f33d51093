import re

import pytest
from playwright.sync_api import expect

from tests.support.browser import MARKUP, Site, frame, region
from tests.support.receivers import SECRET, web_server


@pytest.mark.slow
def test_the_admin_adds_tests_and_removes_a_destination(page, client):
    Site(client, frame("notified", name=MARKUP)).show(page)
    card = region(page, "Notifications")
    expect(card).to_contain_text("Nobody is notified")

    def save(url):
        card.get_by_label("Name").fill("desk")
        card.get_by_label("URL").fill(url)
        card.get_by_label("Comfort").uncheck()
        card.get_by_role("button", name="Save destination").click()

    with web_server() as web:
        save("syslog://")
        expect(card).to_contain_text("This service is not supported")
        save(web.url("desk"))
        expect(card).to_contain_text("Drift, Earthquakes, Sensors, Stiffness")
        expect(card.get_by_label("URL")).to_have_value("")
        for status, words in ((401, "The service answered 401"), (200, "was sent to desk")):
            web.statuses["desk"] = status
            card.get_by_role("button", name="Test desk").click()
            expect(card).to_contain_text(words)
        assert [body["title"] for body in web.taken("desk")] == [f"Swayline test: {MARKUP}"]
    assert SECRET not in page.content()
    card.get_by_role("button", name="Remove desk").click()
    page.get_by_role("dialog").get_by_role("button", name="Remove").click()
    expect(card).to_contain_text("Nobody is notified")


@pytest.mark.slow
def test_a_pause_between_scheduled_records_is_no_warning_and_the_weather_is_shown(page, client):
    air = {"name": "air", "quantity": "temperature"}
    site = Site(client, frame("battery", stream={"schedule": 7200}, environment=[air]))
    client.post(f"{site.path}/frames", json={"start": site.start, "channels": {"air": [11.5]}})
    site.send(3).show(page)
    expect(region(page, "Sensor health")).to_contain_text(re.compile(r"air.*11\.5 °C"))
    expect(page.get_by_role("status")).to_contain_text("Between records")
    expect(page.get_by_role("status")).not_to_contain_text("stale")
