import os

import pytest
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=25)
settings.load_profile("seeded")

# Before anything imports torch or wandb, and inherited by every process that a test starts.
os.environ.update(
    OMP_NUM_THREADS="1",
    WANDB_MODE="offline",
    WANDB_ERROR_REPORTING="false",
    MASTER_ADDR="127.0.0.1",
    GLOO_SOCKET_IFNAME="lo0" if os.uname().sysname == "Darwin" else "lo",
)
os.environ.pop("WANDB_API_KEY", None)


@pytest.fixture(autouse=True)
def in_a_scratch_directory(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in ("WANDB_DATA_DIR", "WANDB_CACHE_DIR", "WANDB_CONFIG_DIR", "NETRC"):
        monkeypatch.setenv(name, str(tmp_path / ".home" / name))


@pytest.fixture
def qdot(capfd):
    """Run the command in this process; gives (status, stdout, stderr)."""
    from qdot_lightning.cli.main import main

    def run(*arguments):
        capfd.readouterr()
        status = main([str(argument) for argument in arguments])
        return status, *capfd.readouterr()

    return run


@pytest.fixture
def refuses(qdot):
    """Assert that a command ends with status 2 and one line that holds the given words."""

    def check(words, *arguments):
        status, _, stderr = qdot(*arguments)
        assert (status, len(stderr.splitlines())) == (2, 1), stderr
        assert stderr.startswith("error: ")
        assert words in stderr

    return check
