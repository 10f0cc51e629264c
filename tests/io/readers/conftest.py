import pytest

from qdot_lightning.wording import as_command


@pytest.fixture(autouse=True)
def naming_flags(leaving_nothing_to_the_next_test):
    """These tests read messages as the user of the command gets them."""
    with as_command():
        yield
