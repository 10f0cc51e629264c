import gc

import pytest


@pytest.fixture(autouse=True)
def collecting_garbage_seldom():
    """Hydra builds so many small objects that the collector would take an eighth of these tests' time."""
    usual = gc.get_threshold()
    gc.set_threshold(50_000)
    yield
    gc.set_threshold(*usual)
