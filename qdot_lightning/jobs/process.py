"""`child.run_child` starts this program for one training, and Lightning starts it again for each further rank.

Its argument is the file of the job spec. The launcher is the process that wrote that file.
"""

import json
import logging
import os
import signal
import sys
import threading
import time
import traceback
import warnings
from contextlib import suppress
from pathlib import Path

import psutil

from qdot_lightning.errors import QdotError

_GRACE_S = 3  # The process exits this many seconds after SIGTERM, whatever it is doing.
# A warning is not shown if it holds one of these phrases.
_IGNORED_WARNINGS = (
    "LeafSpec",
    "on a single device",
    "worker processes",
    "`srun` command",
    "the logging interval",
)
_terminated = threading.Event()


def _wind_down(*_: object) -> None:
    """Handle SIGTERM. Lightning stops at the end of its step, and any other work is cut short, which a run survives."""
    _terminated.set()
    timer = threading.Timer(_GRACE_S, os._exit, [128 + signal.SIGTERM])
    timer.daemon = True
    timer.start()


def _end_with_launcher(launcher: psutil.Process, spec_file: Path) -> None:
    """End this process once the launcher has ended or has removed the job spec, so that no rank is left behind.

    This works even if the launcher gets SIGKILL. It polls, because on Windows a thread that waits on a pipe blocks the
    import of NumPy (NumPy's issue 24290).
    """
    with suppress(psutil.NoSuchProcess):
        while spec_file.exists() and launcher.is_running() and launcher.status() != psutil.STATUS_ZOMBIE:
            time.sleep(0.2)
    os._exit(1)


def main(spec_file: Path) -> None:
    """Run the training of a job spec. The message of a `QdotError` is left in a file beside it for the launcher."""
    for name in ("SIGINT", "SIGUSR1", "SIGUSR2"):  # The launcher gets these too, and then sends SIGTERM.
        if hasattr(signal, name):
            signal.signal(getattr(signal, name), signal.SIG_IGN)
    signal.signal(signal.SIGTERM, _wind_down)
    try:
        job = json.loads(spec_file.read_text(encoding="utf-8"))
        launcher = psutil.Process(job["launcher"])
    except (FileNotFoundError, psutil.NoSuchProcess):
        sys.exit(1)
    threading.Thread(target=_end_with_launcher, args=(launcher, spec_file), daemon=True).start()
    os.chdir(job["home"])  # Lightning starts the other ranks in whichever directory the first has moved to.
    os.environ.setdefault("WANDB_SILENT", "true")

    import torch

    from qdot_lightning.jobs.run import train

    torch.set_flush_denormal(True)
    for name in ("pytorch_lightning", "lightning_fabric"):
        logging.getLogger(name).setLevel(logging.WARNING)
    for name in ("callbacks", "profilers"):  # These log only when the user has asked them to.
        logging.getLogger(f"pytorch_lightning.{name}").setLevel(logging.INFO)
    warnings.filterwarnings("ignore", f".*({'|'.join(_IGNORED_WARNINGS)})")
    try:
        train(job["config"], Path(job["folder"]), job["work_in_folder"])
        return
    except QdotError as error:
        spec_file.with_name(f"{os.getpid()}.error").write_text(str(error), encoding="utf-8")
    except (Exception, SystemExit):
        # No traceback is needed if a worker was lost to the same signal, or if another rank has said why it ended.
        # The launcher may already have read that rank's message, and removed it with the job spec.
        if not _terminated.is_set() and not any(spec_file.parent.glob("*.error")) and spec_file.exists():
            traceback.print_exc()
    sys.stdout.flush()
    sys.stderr.flush()
    # An orderly exit could wait for ever on the other ranks.
    os._exit(128 + signal.SIGTERM if _terminated.is_set() else 1)


if __name__ == "__main__":
    main(Path(sys.argv[1]))
