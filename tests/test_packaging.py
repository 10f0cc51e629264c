"""The package as a user gets it. Dependencies come from this environment, so nothing is downloaded."""

import json
import os
import shutil
import subprocess
import sys
import sysconfig
from pathlib import Path

import pytest
from support import tiny

ROOT = Path(__file__).parents[1]
pytestmark = [pytest.mark.slow, pytest.mark.posix]


def run(*command, **options):
    done = subprocess.run([str(word) for word in command], capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def install(source):
    """A new environment that sees our dependencies, but not the checkout; gives its bin folder."""
    run(sys.executable, "-m", "venv", "--without-pip", "env")
    [site] = Path("env").glob("lib/python*/site-packages")
    (site / "dependencies.pth").write_text(sysconfig.get_path("purelib"))
    folder = Path("env/bin").absolute()
    offline = ["--no-index", "--no-deps", "--no-build-isolation", "--ignore-installed"]
    run(folder / "python", "-m", "pip", "install", *offline, source)
    assert str(site) in run(folder / "python", "-c", "from qdot_lightning.files import CONF; print(CONF)")
    return folder


@pytest.fixture
def source():
    ignored = shutil.ignore_patterns("__pycache__")
    for folder in ("qdot_lightning", "conf"):
        shutil.copytree(ROOT / folder, Path("source", folder), ignore=ignored)
    for name in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, "source")
    return Path("source").absolute()


def test_the_wheel_trains_and_estimates_outside_the_checkout_with_nowhere_to_cache(source):
    run(sys.executable, "-m", "build", "--no-isolation", "--outdir", "dist", source)
    shutil.rmtree(source)
    qdot = install(next(Path("dist").glob("*.whl"))) / "qdot"
    # Permissions do not stop root, so files stand where the cache folders would go.
    for cache in Path("env").glob("lib/*/site-packages/qdot_lightning/**/__pycache__"):
        shutil.rmtree(cache)
        cache.touch()
    Path("no-cache").touch()
    env = os.environ | {"XDG_CACHE_HOME": str(Path("no-cache").absolute()), "MPLCONFIGDIR": str(Path.cwd())}
    assert "checkpoint: a/checkpoints/best.ckpt" in run(
        qdot, "train", *tiny(), "detector=non_markovian", "out=a", env=env
    )
    run(qdot, "simulate", "n_traces=1", "prior.omega=7.6", "data.duration_us=500", env=env)
    flags = ["--checkpoint", "markovian", "--json", "--plot", "page.html"]
    [found] = json.loads(run(qdot, "estimate", "traces.zarr", *flags, env=env))
    assert "function redrawSoon" in Path("page.html").read_text(encoding="utf-8")
    assert found["parameters"]["omega"]["value"] == pytest.approx(7.6e6, rel=0.02)
    assert not list(Path().rglob("*.nbi"))


def test_an_install_from_a_git_url_finds_its_configs(source):
    identity = ["-c", "user.name=test", "-c", "user.email=test@localhost"]
    for command in (["init"], ["add", "."], [*identity, "commit", "-m", "Source"]):
        run("git", *command, cwd=source)
    assert "one_pole" in run(
        install(f"git+{source.as_uri()}") / "qdot", "train", "detector=non_markovian", "--cfg", "job"
    )
