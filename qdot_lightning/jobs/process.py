"""The process that `launch.run_job` starts for one training, and Lightning again for each further rank."""

import json
import logging
import os
import signal
import sys
import threading
import traceback
import warnings
from pathlib import Path

from qdot_lightning.errors import QdotError

_GRACE_S = 3
_terminated = threading.Event()


def _wind_down(*_: object) -> None:
    """Lightning stops at the end of the step. Any other work is cut short, which a run survives."""
    _terminated.set()
    timer = threading.Timer(_GRACE_S, os._exit, [128 + signal.SIGTERM])
    timer.daemon = True
    timer.start()


def _end_with_launcher() -> None:
    while os.read(0, 1):
        pass
    os._exit(1)


def main(order: Path) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the launcher hears Ctrl-C too, and sends SIGTERM
    signal.signal(signal.SIGTERM, _wind_down)
    threading.Thread(target=_end_with_launcher, daemon=True).start()
    job = json.loads(order.read_text())
    os.environ.setdefault("WANDB_SILENT", "true")

    import torch

    from qdot_lightning.jobs.run import train

    torch.set_flush_denormal(True)
    for name in ("pytorch_lightning", "lightning_fabric"):
        logging.getLogger(name).setLevel(logging.WARNING)
    warnings.filterwarnings(
        "ignore", ".*(does not have many workers|LeafSpec|on a single device|worker processes)"
    )
    try:
        train(job["config"], Path(job["folder"]))
        return
    except QdotError as error:
        order.with_name(f"{os.getpid()}.error").write_text(str(error), encoding="utf-8")
    except (Exception, SystemExit):
        # Losing a worker to the same signal, or a rank that has said why it ended, is no news.
        if not _terminated.is_set() and not any(order.parent.glob("*.error")):
            traceback.print_exc()
    sys.stderr.flush()
    # An orderly exit could wait for ever on the other ranks.
    os._exit(128 + signal.SIGTERM if _terminated.is_set() else 1)


if __name__ == "__main__":
    main(Path(sys.argv[1]))
