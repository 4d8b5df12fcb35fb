import pytest

from tests.service.session.desk import Desk


@pytest.fixture
def desk(tmp_path):
    return Desk(tmp_path)
