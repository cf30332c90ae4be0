import logging

import pytest


@pytest.fixture(autouse=True)
def quiet():
    """The drivers pace their logs on a real event loop, and the simulation has none."""
    logging.disable()
    yield
    logging.disable(logging.NOTSET)
