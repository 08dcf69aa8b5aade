import pytest

from tests.streaming.tools import claims, small, written


@pytest.fixture(scope="session")
def rows():
    return small()


@pytest.fixture(scope="session")
def data():
    return claims()


@pytest.fixture(scope="session")
def files(data, tmp_path_factory):
    return written(data, tmp_path_factory.mktemp("claims"))
