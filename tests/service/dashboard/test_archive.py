import io
from pathlib import Path

import obspy
import pyarrow.parquet
import pytest
from playwright.sync_api import expect

from tests.support.sites import Site


@pytest.mark.slow
def test_raw_samples_are_saved_and_a_missing_archive_is_shown(page, service, client):
    site = Site(service, client).register().send(0, 200)
    site.settle()
    page.goto(f"/#/buildings/{site.id}")

    def saved(label):
        with page.expect_download() as download:
            page.get_by_role("group", name="Raw samples").get_by_role("button", name=label).click()
        return io.BytesIO(download.value.path().read_bytes())

    expect(page.get_by_role("group", name="Raw samples")).to_contain_text("last 10 minutes")
    assert len(saved("CSV").readlines()) == 201
    assert pyarrow.parquet.read_metadata(saved("Parquet")).num_rows == 200
    assert [len(trace) for trace in obspy.read(saved("miniSEED"))] == [200] * 5

    marker = Path(service.command[service.command.index("--data-dir") + 1], "archive/_archive.json")
    marker.unlink()
    expect(page.get_by_role("status")).to_contain_text("not being archived", timeout=60_000)
