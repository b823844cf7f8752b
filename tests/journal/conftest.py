import pytest

from tests.journal.service import Service


@pytest.fixture
def path(tmp_path):
    return tmp_path / "run.journal"


@pytest.fixture
def service():
    return Service()
