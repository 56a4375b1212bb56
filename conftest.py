"""Settings and fixtures for the tests of every package."""

import os
from contextlib import closing

import pytest
from hypothesis import HealthCheck, settings
from support.corpus import CORPUS
from support.s3 import S3Server
from support.servers import FileServer

settings.register_profile(
    "cellxr",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=50,
    suppress_health_check=[HealthCheck.too_slow, HealthCheck.function_scoped_fixture],
)
settings.load_profile("cellxr")


def pytest_configure():
    """Keep the tests, and the processes they start, away from the user's cloud accounts."""
    for name in [name for name in os.environ if name.startswith(("AWS_", "FSSPEC_", "RCLONE_"))]:
        del os.environ[name]
    os.environ.update(
        AWS_EC2_METADATA_DISABLED="true",
        AWS_CONFIG_FILE=os.devnull,
        AWS_SHARED_CREDENTIALS_FILE=os.devnull,
        AWS_DEFAULT_REGION="us-east-1",
        BOTO_CONFIG=os.devnull,
        FSSPEC_CONFIG_DIR=os.devnull,
        GCSFS_EXPERIMENTAL_ZB_HNS_SUPPORT="false",
        NO_GCE_CHECK="true",
    )


@pytest.fixture(scope="session")
def s3(tmp_path_factory):
    """A real S3 server that demands keys."""
    with closing(S3Server(tmp_path_factory.mktemp("s3"))) as server:
        yield server


@pytest.fixture(scope="session")
def anonymous_s3(tmp_path_factory):
    """A real S3 server that is open to all."""
    with closing(S3Server(tmp_path_factory.mktemp("s3"), anonymous=True)) as server:
        yield server


@pytest.fixture(scope="session")
def http_server(tmp_path_factory):
    """An HTTP and S3 server that counts and can fail. Each test finds it healthy, its log empty."""
    with closing(FileServer(tmp_path_factory.mktemp("http"))) as server:
        yield server


@pytest.fixture(autouse=True)
def _fresh_http_server(request):
    if "http_server" not in request.fixturenames:
        yield
        return
    server = request.getfixturevalue("http_server")
    server.reset()
    yield
    server.heal()


@pytest.fixture(scope="session")
def corpus():
    """The folder of real files."""
    if not CORPUS.is_dir():
        pytest.skip("no corpus; CELLXR_CORPUS names its folder")
    return CORPUS
