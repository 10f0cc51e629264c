import gc
import os
import shutil
import sys
from pathlib import Path

import pytest
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=25)
settings.load_profile("seeded")

# These variables are set before anything imports torch or wandb, and every process that a test starts inherits them.
for inherited in [name for name in os.environ if name.startswith(("WANDB_", "SLURM_"))]:
    del os.environ[inherited]
os.environ.update(
    OMP_NUM_THREADS="1", WANDB_MODE="offline", WANDB_ERROR_REPORTING="false", MASTER_ADDR="127.0.0.1"
)
if sys.platform != "win32":
    os.environ["GLOO_SOCKET_IFNAME"] = "lo0" if sys.platform == "darwin" else "lo"


@pytest.hookimpl(wrapper=True)
def pytest_collection():
    """Keep the garbage collector from walking again and again through the objects of torch and the other imports."""
    gc.disable()
    try:
        return (yield)
    finally:
        gc.freeze()
        # Hydra builds so many small objects that collecting them often would take an eighth of its time.
        gc.set_threshold(50_000)
        gc.enable()


def pytest_runtest_setup(item):
    if sys.platform == "win32" and item.get_closest_marker("posix"):
        pytest.skip("needs POSIX")


@pytest.fixture(autouse=True)
def in_a_scratch_directory(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in ("WANDB_DATA_DIR", "WANDB_CACHE_DIR", "WANDB_CONFIG_DIR", "NETRC"):
        monkeypatch.setenv(name, str(tmp_path / ".home" / name))


@pytest.fixture(autouse=True)
def leaving_nothing_to_the_next_test(tmp_path, in_a_scratch_directory):
    """Workers steal tests from each other, so any test may follow any other in one process."""
    variables, modules = dict(os.environ), set(sys.modules)
    yield
    if "wandb" in sys.modules:  # It reads its settings once, and holds them until this call.
        sys.modules["wandb"].teardown()
    for name in sys.modules.keys() - modules:
        if str(getattr(sys.modules[name], "__dict__", {}).get("__file__")).startswith(str(tmp_path)):
            del sys.modules[name]
    os.environ.clear()
    os.environ.update(variables)


@pytest.fixture(autouse=True)
def finding_what_it_claims(request, monkeypatch):
    """The mark `finds` counts as the test of a code, so a test that bears it must really produce that code."""
    claimed = {code for mark in request.node.iter_markers("finds") for code in mark.args}
    if claimed:
        from qdot_lightning.results import Estimate

        with_findings = Estimate.with_findings

        def watched(estimate, findings):
            result = with_findings(estimate, findings)
            claimed.difference_update(each.code for each in result.findings)
            return result

        monkeypatch.setattr(Estimate, "with_findings", watched)
    yield
    assert not claimed, f"the test is marked as finding {sorted(claimed)}, and no estimate got that"


@pytest.fixture
def qdot(capfd):
    """Run the command in this process, and return (status, stdout, stderr)."""
    from qdot_lightning.cli.main import main

    def run(*arguments):
        capfd.readouterr()
        status = main([str(argument) for argument in arguments])
        return status, *capfd.readouterr()

    return run


@pytest.fixture
def inline(monkeypatch):
    """`qdot train` trains in this process, which saves the seconds that a new one takes to import torch."""
    from qdot_lightning.jobs.run import train

    def run(spec, env):
        train(spec.config, Path(spec.folder), spec.work_in_folder)

    monkeypatch.setattr("qdot_lightning.jobs.task_group.run_child", run)


@pytest.fixture
def without_rendering(monkeypatch):
    """A training in this process builds its figures but leaves their files empty, which halves a tiny one's time."""
    monkeypatch.setattr("qdot_lightning.jobs.curves.png_bytes", lambda figure: b"")


@pytest.fixture
def user_code():
    """Put a user's mine.py in the working directory. A call forgets its import, and says whether there was one."""
    shutil.copy(Path(__file__).with_name("user_code.py"), "mine.py")

    return lambda: sys.modules.pop("mine", None) is not None


@pytest.fixture
def refuses(qdot):
    """Assert that a command ends with status 2 and one line that holds the given words."""

    def check(words, *arguments):
        status, _, stderr = qdot(*arguments)
        assert (status, len(stderr.splitlines())) == (2, 1), stderr
        assert stderr.startswith("error: ")
        assert words in stderr

    return check


@pytest.fixture(scope="module")
def browser():
    """Start Chromium, with all that it would fetch on its own switched off."""
    if not (chromium := shutil.which("chromium")):
        pytest.skip("needs chromium on the PATH")
    from playwright.sync_api import sync_playwright

    switched_off = ("background-networking", "component-update", "sync", "quic")
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(
            executable_path=chromium, args=[f"--disable-{x}" for x in switched_off]
        )
