"""A real Chromium, and buildings for it to look at."""

import shutil
import time
from contextlib import contextmanager
from datetime import UTC, datetime

import pytest
from playwright.sync_api import expect, sync_playwright

from estimators.simulation import Simulator, Wind
from service.building import Building
from tests.support.servers import PATIENCE, wait_until

MARKUP = '<img src=x onerror="document.title=1"></script>&amp;'
_FLAGS = ["--disable-gpu", "--disable-quic", "--no-first-run", "--disable-sync"]
_FLAGS += ["--disable-background-networking", "--disable-component-update"]


@contextmanager
def chromium():
    """Hold it no longer than a module: while Playwright runs, `asyncio.run` cannot."""
    path = next(filter(None, map(shutil.which, ("chromium", "chromium-browser"))), None)
    if path is None:
        pytest.skip("needs a browser: there is no chromium on PATH")
    expect.set_options(timeout=1000 * PATIENCE)
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=path, args=_FLAGS)


@contextmanager
def watched_page(browser, origin, **options):
    """Fails if a script throws, the content policy is broken, or another origin is asked."""
    faults = []
    with browser.new_context(**{"viewport": {"width": 1400, "height": 2200}, **options}) as context:
        page = context.new_page()
        page.set_default_timeout(1000 * PATIENCE)
        page.on("pageerror", lambda error: faults.append(error.stack))
        page.on("console", lambda line: "Security Policy" in line.text and faults.append(line.text))
        own = (origin, "data:", "blob:")
        page.on("request", lambda asked: asked.url.startswith(own) or faults.append(asked.url))
        yield page
    assert not faults


def chart(page, label):
    return page.get_by_role("img", name=label, exact=True)


def in_sight(page, label):
    """A chart, scrolled to as a reader would: the dashboard draws only those that can be seen."""
    # Observers are told in the order of their making, so the chart's own has drawn it by then.
    scroll = """(node) => new Promise((resolve) => {
        node.scrollIntoView({ block: "nearest" });
        new IntersectionObserver((_, sight) => resolve(sight.disconnect())).observe(node);
    })"""
    found = chart(page, label)
    found.evaluate(scroll)
    return found


def region(page, name):
    return page.get_by_role("region", name=name, exact=True)


def tile(page, name):
    return page.get_by_role("group", name=name, exact=True)


def shaded(page, label):
    """The spans of a chart that are marked as not converged."""
    shapes = in_sight(page, label).evaluate("(node) => node.layout.shapes")
    return [(shape["x0"], shape["x1"]) for shape in shapes if shape["type"] == "rect"]


def seconds(text):
    """The Unix time of a date on a chart."""
    return datetime.fromisoformat(text).replace(tzinfo=UTC).timestamp()


def trace(page, label, name):
    """The named trace of a chart, once it has been drawn with points."""
    find = "(node, name) => node.data?.find((trace) => trace.name === name && trace.x.length)"
    return wait_until(lambda: in_sight(page, label).evaluate(find, name), f"{name} in {label}")


def frame(identity, sensors=("acceleration", "drift"), **more):
    """Three storeys, with each kind of sensor on floors 1 and 3."""
    structure = {
        "type": "shear",
        "masses": [2e5] * 3,
        "stiffnesses": [3e8, 2.5e8, 2e8],
        "heights": [4] * 3,
        "damping": {"type": "rayleigh", "alpha": 0.4, "beta": 0.001},
    }
    channels = [
        {"name": f"{kind}-{floor}", "quantity": kind, "floor": floor}
        | {"noise": 2e-4 if kind == "acceleration" else 1e-6}
        for kind in sensors
        for floor in (1, 3)
    ]
    described = {"id": identity, "sample_rate": 40, "structure": structure, "sensors": channels}
    return Building.model_validate(described | {"alarms": {"comfort": None}} | more)


class Site:
    """A registered building, and the simulated gateway that feeds it."""

    def __init__(self, client, building, ago=3600, truth=None, **scenario):
        self.client, self.building = client, building
        self.path = f"/v1/buildings/{building.id}"
        self.start = round(time.time()) - ago
        self._simulator = Simulator((truth or building).setup, Wind(), **scenario)
        client.put(self.path, json=building.model_dump(mode="json")).raise_for_status()

    def show(self, page):
        page.goto(f"/#/buildings/{self.building.id}")

    def get(self, route, **query):
        return self.client.get(f"{self.path}/{route}", params=query).raise_for_status().json()

    def send(self, seconds, without=None):
        record = self._simulator.advance(round(seconds * self.building.sample_rate))
        channels = dict(zip(self.building.columns, record.samples.T.tolist(), strict=True))
        if without:
            channels[without] = [None] * len(record.time)
        self._packet = {"start": self.start + record.time[0], "channels": channels}
        self.repeat()
        end = self.start + record.time[-1] - 1
        wait_until(lambda: (self.get("status")["last_sample"] or 0) > end, "the worker")
        return self

    def repeat(self):
        self.client.post(f"{self.path}/frames", json=self._packet).raise_for_status()
