import base64
import json
import socket
import subprocess
import sys
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import pytest
import wandb
from support import rows, tiny
from wandb.proto import wandb_internal_pb2
from wandb.sdk.launch.sweeps.utils import create_sweep_command_args

import qdot_lightning

KEY = "0" * 40
SMALL = tiny("trainer.max_steps=2")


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


class Service(BaseHTTPRequestHandler):
    """As much of W&B as a run needs to start. It takes no uploads."""

    def do_POST(self):
        request = self.rfile.read(int(self.headers.get("Content-Length", 0)))
        uploads = not self.path.endswith("graphql") or b"mutation Create" in request
        self.server.keys.add(base64.b64decode(self.headers.get("Authorization", "").removeprefix("Basic ")))
        project = {"name": "p", "entity": {"name": "lab"}}
        bucket = {"id": "1", "name": "r", "displayName": "r", "project": project}
        data = {"viewer": {"id": "1", "entity": "lab"}, "upsertBucket": {"bucket": bucket}, "model": None}
        body = json.dumps({"data": data}).encode()
        self.send_response(503 if uploads else 200)
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        self.wfile.write(body)

    def log_message(self, *_):
        pass


@pytest.fixture
def service(monkeypatch, inline):
    """The client is free to go online, but only to a port of ours."""
    with ThreadingHTTPServer(("127.0.0.1", 0), Service) as server:
        server.keys = set()
        threading.Thread(target=server.serve_forever, args=(0.05,), daemon=True).start()
        monkeypatch.delenv("WANDB_MODE")
        monkeypatch.setenv("WANDB_SILENT", "true")
        monkeypatch.setenv("WANDB_BASE_URL", f"http://127.0.0.1:{server.server_port}")
        yield server
        wandb.teardown()
        server.shutdown()


@pytest.mark.slow
def test_with_no_key_a_sweep_logs_one_whole_offline_run_for_each_job(qdot, service):
    status, _, stderr = qdot("train", "-m", *tiny("data.duration_us=3,4"), "logger=wandb", "out=sweep")
    assert status == 0
    assert stderr.count("wandb sync") == stderr.count("W&B") == stderr.count("finds no key") == 2, stderr
    identities = set()
    for length in (3, 4):
        folder = f"sweep/duration_us-{length}"
        found = records(folder)
        run = of_kind(found, "run")[0]
        identities.add(run.run_id)
        assert (run.run_group, run.display_name) == ("sweep", f"data.duration_us={length}")
        assert run.project == "qdot-lightning"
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
        [entry] = artifact.manifest.contents
        assert Path(entry.local_path).samefile(f"{folder}/checkpoints/best.ckpt")
        assert of_kind(found, "exit")[0].exit_code == 0
    assert len(identities) == 2


def test_a_sweep_agents_values_run_and_variables_are_honoured(
    qdot, service, monkeypatch, user_code, without_rendering
):
    chosen = {
        "optimizer.lr": 0.01,
        "model.widths": [4, 8, 8],
        "data.short_samples": None,
        "detector": "faint",
    }
    arguments = create_sweep_command_args({"args": {key: {"value": v} for key, v in chosen.items()}})["args"]
    variables = {"SWEEP_ID": "s1", "RUN_ID": "r1", "NAME": "first", "PROJECT": "dots", "TAGS": "a,b"}
    for name, value in variables.items():
        monkeypatch.setenv(f"WANDB_{name}", value)
    own = ["logger=wandb", "logger.tags=[c]", "+callbacks.a._target_=mine.Counter", "out=a"]
    assert qdot("train", *SMALL, *own, *arguments)[0] == 0
    run = of_kind(records("a"), "run")[0]
    assert (run.run_id, run.sweep_id, run.display_name, run.project) == ("r1", "s1", "first", "dots")
    assert set(run.tags) == {"faint", "T=4us", "a", "b", "c"}
    config = qdot_lightning.load_runs("a")[0].config
    assert (config["optimizer"]["lr"], config["model"]["widths"]) == (0.01, [4, 8, 8])
    first = of_kind(records("a"), "history")[0]
    assert {"_step": 2, "mine/count": 14}.items() <= values(first.item).items()


@pytest.mark.slow
@pytest.mark.parametrize("mode", ["offline", "disabled"])
def test_wandbs_own_commands_keep_a_run_with_a_key_from_uploading(qdot, service, monkeypatch, mode):
    subprocess.run([sys.executable, "-m", "wandb", mode], check=True)
    monkeypatch.setenv("WANDB_API_KEY", KEY)
    status, _, stderr = qdot("train", *SMALL, "logger=wandb", "out=a")
    assert status == 0
    assert f"W&B is {mode}" in stderr
    assert Path("a/wandb").exists() == (mode == "offline")
    assert not service.keys


@pytest.mark.slow
@pytest.mark.parametrize("file", [".netrc", "_netrc"])
def test_a_stored_key_goes_online_and_an_upload_that_is_cut_short_is_reported(
    qdot, service, monkeypatch, file
):
    monkeypatch.delenv("NETRC")
    for name in ("HOME", "USERPROFILE"):
        monkeypatch.setenv(name, str(Path.cwd()))
    Path(file).write_text(f"machine 127.0.0.1:{service.server_port} login user password {KEY}\n")
    Path(file).chmod(0o644)
    monkeypatch.setattr("qdot_lightning.jobs.dashboard._FINISH_S", 2)
    status, _, stderr = qdot("train", *SMALL, "logger=wandb", "out=a")
    assert status == 0
    assert f"W&B is online: http://127.0.0.1:{service.server_port}/lab/p/runs/" in stderr
    assert f"api:{KEY}".encode() in service.keys
    assert "cut short after 2 s; finish it with: wandb sync" in stderr


@pytest.mark.slow
def test_with_a_key_and_no_answer_it_falls_back_to_offline(qdot, monkeypatch):
    with socket.create_server(("127.0.0.1", 0)) as silent:
        monkeypatch.delenv("WANDB_MODE")
        monkeypatch.setenv("WANDB_BASE_URL", f"http://127.0.0.1:{silent.getsockname()[1]}")
        monkeypatch.setenv("WANDB_API_KEY", KEY)
        status, _, stderr = qdot("train", *tiny(), "logger=wandb", "out=a")
    assert status == 0
    assert "cannot be reached" in stderr
    assert "failed" not in stderr, stderr
    assert len(of_kind(records("a"), "history")) == 4
