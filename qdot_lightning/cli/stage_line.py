"""A fit that takes a while shows its stage on the terminal, in one line that goes away when the fit ends."""

import threading
import time

QUIET_S = 2.0  # The line appears when one fit has taken so long,
_TICK_S = 0.5  # and its clock is redrawn at this interval.


class StageLine:
    """This is a listener for `progress.LISTENER`. A thread draws the line, since one stage may outlast the wait."""

    def __init__(self) -> None:
        self._stage = ""
        self._ended = threading.Event()
        self._drawer: threading.Thread | None = None

    def __call__(self, stage: str | None) -> None:
        if stage is not None:
            self._stage = stage
            if self._drawer is None:
                self._ended.clear()
                self._drawer = threading.Thread(target=self._draw, args=(time.monotonic(),), daemon=True)
                self._drawer.start()
        elif self._drawer:
            self._ended.set()
            self._drawer.join()
            self._drawer = None

    def _text(self, began: float) -> str:
        return f"{self._stage} ({time.monotonic() - began:.0f} s)"

    def _draw(self, began: float) -> None:
        if self._ended.wait(QUIET_S):
            return
        from tqdm import tqdm  # It puts the line beneath the bar that counts the traces, if there is one.

        with tqdm(desc=self._text(began), bar_format="{desc}", leave=False) as line:
            while not self._ended.wait(_TICK_S):
                line.set_description_str(self._text(began))
