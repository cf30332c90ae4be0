import pytest

from tests.faults.journal import Journal


@pytest.fixture
def journal(tmp_path):
    with Journal(tmp_path) as journal:
        yield journal
