"""What the Makefile would run, and how it chooses a Python."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

pytestmark = pytest.mark.posix
ROOT = Path(__file__).parents[1]


def make_venv(*python):
    command = ["sh", ROOT / ".ci/venv.sh", "env", *python]
    return subprocess.run(command, capture_output=True, text=True, timeout=120)


@pytest.fixture
def too_new(monkeypatch):
    """The only Python on the PATH is a python3 that reports version 3.14."""
    Path("bin").mkdir()
    for tool in ("sh", "sed", "dirname", "rm", "seq"):
        Path("bin", tool).symlink_to(shutil.which(tool))
    Path("bin/python3").write_text(
        f'#!/bin/sh\nexec "{sys.executable}" -c "import sys; sys.version_info = (3, 14, 0)\n$2"\n'
    )
    Path("bin/python3").chmod(0o755)
    monkeypatch.setenv("PATH", str(Path("bin").absolute()))
    return Path("bin/python3").absolute()


@pytest.mark.parametrize("python", [[], ["python3"]])
def test_with_no_python_that_works_one_line_names_the_variable(too_new, python):
    done = make_venv(*python)
    [line] = done.stderr.splitlines()
    assert done.returncode == 2 and "3.11 to 3.13" in line and "PYTHON=" in line
    assert not Path("env").exists()


def test_an_environment_with_another_pythons_packages_is_refused_and_kept():
    package = Path("env/lib/python3.14/site-packages/mine-1.0.dist-info")
    package.mkdir(parents=True)
    Path("env/pyvenv.cfg").touch()
    done = make_venv(sys.executable)
    assert done.returncode == 2 and "remove it" in done.stderr and package.exists()


@pytest.mark.slow
def test_a_python_that_works_replaces_a_failed_environment_and_a_sound_one_is_kept(too_new):
    Path("bin/python3.12").symlink_to(os.path.realpath(sys.executable))
    for folder in ("bin", "lib/python3.14"):
        Path("env", folder).mkdir(parents=True)
    Path("env/bin/python").symlink_to(too_new)
    Path("env/pyvenv.cfg").touch()
    assert make_venv().returncode == 0
    assert [path.name for path in Path("env/lib").iterdir()] == ["python{}.{}".format(*sys.version_info)]
    Path("env/mine").touch()
    assert [make_venv().returncode, make_venv("python3.12").returncode] == [0, 0]
    assert Path("env/mine").exists()


@pytest.mark.parametrize(
    ("variables", "words"),
    [([], ["out=runs/paper"]), (["SYSTEM=driven_2pi"], ["system=driven_2pi", "out=runs/paper-driven_2pi"])],
)
def test_make_paper_gives_another_system_a_folder_of_its_own(variables, words, monkeypatch):
    monkeypatch.delenv("MAKEFLAGS", raising=False)
    planned = subprocess.check_output(["make", "-snC", ROOT, "paper", "ARGS=", *variables], text=True).split()
    assert [word for word in planned if word.startswith(("system=", "out="))] == words
    assert planned[-2:] == ["report", words[-1].removeprefix("out=")]
