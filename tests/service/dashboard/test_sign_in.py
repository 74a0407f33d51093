import httpx
import pytest
from playwright.sync_api import expect

from tests.support.browser import Site, frame, trace, watched_page
from tests.support.servers import serve

ADMIN = "an admin+token/with=signs?"


def sign_in(page, token):
    page.get_by_label("Access token").fill(token)
    page.get_by_role("button", name="Sign in").click()


@pytest.mark.slow
def test_only_a_token_that_may_read_opens_the_dashboard(browser, tmp_path):
    with (
        serve(tmp_path, admin_token=ADMIN) as service,
        httpx.Client(base_url=service.url, headers={"Authorization": f"Bearer {ADMIN}"}) as client,
        watched_page(browser, service.url) as page,
    ):
        Site(client, frame("private")).send(3)
        ingest, read = (
            client.post("/v1/tokens", json={"role": role}).json() for role in ("ingest", "read")
        )
        addresses = []
        page.on("request", lambda request: addresses.append(request.url))
        page.on("websocket", lambda socket: addresses.append(socket.url))
        page.goto(f"{service.url}/#/buildings/private")
        for token, refusal in (
            ("wrong", "not valid"),
            (ingest["token"], "only sends data"),
            ("wröng €", "not valid"),
        ):
            sign_in(page, token)
            expect(page.get_by_role("alert")).to_contain_text(refusal)

        sign_in(page, read["token"])
        trace(page, "Total load", "Estimate")
        expect(page.get_by_role("button", name="Reset baseline")).to_have_count(0)
        expect(page.get_by_role("region", name="Notifications")).to_have_count(0)
        assert page.evaluate("localStorage.length") == 0
        assert not [address for address in addresses if read["token"] in address]

        client.delete(f"/v1/tokens/{read['id']}").raise_for_status()
        expect(page.get_by_role("alert")).to_contain_text("no longer valid")

        page.get_by_label("Stay signed in").check()
        sign_in(page, ADMIN)
        trace(page, "Total load", "Estimate")
        expect(page.get_by_role("button", name="Reset baseline")).to_be_visible()
        assert page.evaluate("localStorage.length") == 1

        page.get_by_role("button", name="Sign out").click()
        expect(page.get_by_label("Access token")).to_be_visible()
        assert page.evaluate("localStorage.length + sessionStorage.length") == 0
