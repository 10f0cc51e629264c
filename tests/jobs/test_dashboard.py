import json
import socket
from pathlib import Path

import pytest
from support import rows, tiny
from wandb.proto import wandb_internal_pb2


def records(folder):
    """What the real client wrote: a 7-byte header, then LevelDB log blocks of protobuf records."""
    [path] = Path(folder).glob("wandb/offline-run-*/*.wandb")
    data, at, pending, found = path.read_bytes(), 7, b"", []
    while at + 7 <= len(data):
        if (room := 32768 - at % 32768) < 7:
            at += room
            continue
        length, kind = int.from_bytes(data[at + 4 : at + 6], "little"), data[at + 6]
        pending += data[at + 7 : at + 7 + length]
        at += 7 + length
        if kind in (1, 4):
            found.append(wandb_internal_pb2.Record.FromString(pending))
            pending = b""
    return found


def of_kind(found, kind):
    return [getattr(record, kind) for record in found if record.WhichOneof("record_type") == kind]


def values(items):
    return {item.key or ".".join(item.nested_key): json.loads(item.value_json) for item in items}


@pytest.fixture
def silent_server(monkeypatch):
    """The client is free to go online, but only to a port of ours that never answers."""
    with socket.create_server(("127.0.0.1", 0)) as server:
        monkeypatch.delenv("WANDB_MODE")
        monkeypatch.setenv("WANDB_BASE_URL", f"http://127.0.0.1:{server.getsockname()[1]}")
        yield


def test_with_no_key_a_sweep_logs_one_whole_offline_run_for_each_job(qdot, silent_server):
    status, _, stderr = qdot("train", "-m", *tiny("data.duration_us=3,4"), "logger=wandb", "out=sweep")
    assert status == 0
    assert stderr.count("wandb sync") == stderr.count("W&B") == 2, stderr
    identities = set()
    for length in (3, 4):
        folder = f"sweep/duration_us-{length}"
        found = records(folder)
        run = of_kind(found, "run")[0]
        identities.add(run.run_id)
        assert (run.run_group, run.display_name) == ("sweep", f"markovian T={length}us")
        assert list(run.tags) == ["markovian", f"T={length}us"]
        assert values(run.config.update)["data"]["duration_us"] == length
        *history, final = (values(entry.item) for entry in of_kind(found, "history"))
        limit = json.loads(Path(folder, "metrics.json").read_text())["validation_limit"]
        for logged, row in zip(history, rows(f"{folder}/curves.csv"), strict=True):
            assert logged["_step"] == int(row["step"])
            for figure in ("fidelity", "distance_mhz", "loss"):
                assert logged[f"validation/{figure}"] == pytest.approx(float(row[figure]))
                assert logged[f"bayes_filter/{figure}"] == pytest.approx(limit[figure])
            assert sum(logged["distribution/distance_mhz.values"]) == 11
        assert final["test/confusion._type"] == "image-file"
        [artifact] = of_kind(found, "artifact")
        assert [entry.path for entry in artifact.manifest.contents] == ["best.ckpt"]
        assert of_kind(found, "exit")[0].exit_code == 0
    assert len(identities) == 2


@pytest.mark.slow
def test_with_a_key_and_no_answer_it_falls_back_to_offline(qdot, silent_server, monkeypatch):
    monkeypatch.setenv("WANDB_API_KEY", "0" * 40)
    status, _, stderr = qdot("train", *tiny(), "logger=wandb", "out=a")
    assert status == 0
    assert "cannot be reached" in stderr
    assert "failed" not in stderr, stderr
    assert len(of_kind(records("a"), "history")) == 4
