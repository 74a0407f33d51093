import pytest

from tests.support import servers


@pytest.fixture(scope="session")
def admin():
    return "an-admin-token-for-tests"


@pytest.fixture(scope="session")
def guarded(tmp_path_factory, admin):
    """A service that asks for tokens, and takes only small requests."""
    folder = tmp_path_factory.mktemp("guarded")
    with servers.serve(folder, admin_token=admin, request_bytes=20_000) as service:
        yield service


@pytest.fixture(scope="session")
def service(tmp_path_factory):
    with servers.serve(tmp_path_factory.mktemp("service")) as service:
        yield service
