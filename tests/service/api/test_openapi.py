"""Schemathesis against the running service: no server error, and answers as described."""

import subprocess
import sys

import pytest

from service.api.schemas import BUILDING_EXAMPLE, PACKET_EXAMPLE
from tests.support import servers
from tests.support.sites import Site, client

TOKEN = "the admin token for this test"
CHECKS = (
    "not_a_server_error,status_code_conformance,content_type_conformance,"
    "response_schema_conformance,ignored_auth"
)


@pytest.mark.slow
def test_generated_requests_get_the_described_answers(tmp_path):
    with (
        servers.serve(tmp_path / "data", admin_token=TOKEN) as server,
        client(server, TOKEN) as http,
    ):
        site = Site(server, http, BUILDING_EXAMPLE["id"])
        command = [sys.executable, "-m", "schemathesis.cli", "run", f"{server.url}/openapi.json"]
        command += ["--header", f"Authorization: Bearer {TOKEN}", "--checks", CHECKS]
        command += ["--phases", "examples,fuzzing", "--max-examples", "12", "--seed", "1"]
        command += ["--generation-database", "none", "--suppress-health-check", "all"]
        command += ["--request-timeout", "120"]
        http.put(site.path, json=BUILDING_EXAMPLE | {"alarms": {"drift": 1e-9}})
        site.post(PACKET_EXAMPLE)
        assert site.settle()["samples"] == 3
        # The building must stay while the other routes are tried on it.
        for choice in ("--exclude-method", "--include-method"):
            ran = subprocess.run(
                [*command, choice, "DELETE"], cwd=tmp_path, capture_output=True, text=True
            )
            assert ran.returncode == 0, ran.stdout[-6000:] + ran.stderr
    assert "Traceback" not in server.log
