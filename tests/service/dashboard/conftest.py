import httpx
import pytest

from tests.support.browser import chromium, watched_page
from tests.support.servers import serve


@pytest.fixture(scope="module")
def browser():
    with chromium() as launched:
        yield launched


@pytest.fixture(scope="module")
def service(browser, tmp_path_factory):
    # A small history, so that a long record's start is soon left to the statistics.
    with serve(tmp_path_factory.mktemp("dashboard"), history_bytes=2_000_000) as server:
        yield server


@pytest.fixture(scope="module")
def client(service):
    with httpx.Client(base_url=service.url, timeout=60) as connection:
        yield connection


@pytest.fixture
def page(browser, service):
    # Far from UTC, so that a time in the browser's own zone would show.
    with watched_page(browser, service.url, base_url=service.url, timezone_id="Asia/Tokyo") as tab:
        yield tab
