"""Windows and macOS, by imitating what they do differently."""

import errno
import io
import multiprocessing
import os
import sys
from pathlib import Path

import pytest
from support import SMALL_NETWORK, config, rows, tiny

import qdot_lightning as qdot
from qdot_lightning import QdotError, files
from qdot_lightning.jobs.run import train

# Windows hangs in an import while another thread reads from a pipe.
WINDOWS = """
import os, threading
read = os.read
def checked(descriptor, size):
    if descriptor == 0 and threading.current_thread() is not threading.main_thread():
        os._exit(99)
    return read(descriptor, size)
os.read = checked
open(f"imitated-{os.getpid()}", "w").close()
"""


def refuse_replacing(monkeypatch, is_open):
    replace = Path.replace

    def checked(source, target):
        if is_open(Path(target)):
            raise PermissionError(errno.EACCES, "Access is denied")
        return replace(source, target)

    monkeypatch.setattr(Path, "replace", checked)
    monkeypatch.setattr(files, "_PATIENCE_S", (0,))


@pytest.mark.slow
def test_train_runs_under_cp1252_with_no_thread_on_a_pipe(monkeypatch):
    Path("site").mkdir()
    Path("site/sitecustomize.py").write_text(WINDOWS)
    monkeypatch.setenv("PYTHONPATH", str(Path("site").absolute()), prepend=os.pathsep)
    monkeypatch.setenv("PYTHONIOENCODING", "cp1252")
    monkeypatch.setattr(
        sys, "stdout", console := io.TextIOWrapper(io.BytesIO(), "cp1252", write_through=True)
    )
    [run] = qdot.train(*tiny(), out="µ run")
    assert run.metrics and run.path == Path("µ run")
    assert "T = 4 µs" in console.buffer.getvalue().decode("cp1252")
    assert len(list(Path().glob("imitated-*"))) >= 2


@pytest.mark.slow
def test_train_raises_the_commands_error_itself():
    with pytest.raises(QdotError, match=r"^data.duration_us=0.001 is under one bin of 0.01 µs; lengthen it$"):
        qdot.train("data.duration_us=0.001")
    assert not any(Path().iterdir())


def test_a_table_that_is_open_in_excel_stops_nothing(monkeypatch, capsys, without_rendering):
    with monkeypatch.context() as patch:
        refuse_replacing(patch, lambda path: path.name == "curves.csv" and path.exists())
        assert train(config(*tiny(*SMALL_NETWORK)), Path("a"))
    assert capsys.readouterr().err.count("is open in another program; see curves.new.csv") == 1
    assert (len(rows("a/curves.csv")), len(rows("a/curves.new.csv"))) == (1, 3)
    files.write_text(Path("a/curves.csv"), "closed again", expendable=True)
    assert not Path("a/curves.new.csv").exists()


def test_any_other_open_file_is_named_as_such(monkeypatch):
    refuse_replacing(monkeypatch, lambda path: True)
    with pytest.raises(QdotError, match="close any program that has it open"):
        files.write_json(Path("metrics.json"), {})


@pytest.mark.skipif(sys.platform != "linux", reason="reads Linux's list of mapped files")
def test_no_checkpoint_is_still_mapped_when_it_is_replaced(monkeypatch, without_rendering):
    train(config(*tiny(*SMALL_NETWORK, "trainer.max_steps=4")), Path("a"))
    monkeypatch.setattr("qdot_lightning.training.record._CHECKSUM_BYTES", 0)  # so that all count as large
    refuse_replacing(monkeypatch, lambda path: str(path.absolute()) in Path("/proc/self/maps").read_text())
    kept = qdot.load_checkpoint("a/checkpoints/last.ckpt")
    train(config(*tiny(*SMALL_NETWORK, "trainer.max_steps=8")), Path("a"))
    assert (kept.step, qdot.load_checkpoint("a/checkpoints/last.ckpt").step) == (4, 8)


@pytest.mark.slow
def test_spawned_workers_start_once(user_code):
    usual = multiprocessing.get_start_method(allow_none=True)
    multiprocessing.set_start_method("spawn", force=True)
    try:
        train(config(*tiny("data.num_workers=1", "+callbacks.a._target_=mine.Census")), Path("a"))
    finally:
        multiprocessing.set_start_method(usual, force=True)
    seen = Path("workers.txt").read_text().split()
    assert len([worker for worker in set(seen) if worker.startswith("spawn")]) == 1
    assert len(seen) >= 12
