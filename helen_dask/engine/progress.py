"""Progress on stderr: a bar on a terminal, plain lines in a log."""

import shutil
import sys
import time

_LINE_SECONDS, _BAR_SECONDS, _BAR_WIDTH = 5.0, 0.1, 20


def _duration(seconds: float) -> str:
    if seconds < 100:
        return f"{seconds:.0f} s"
    return f"{seconds / 60:.0f} min" if seconds < 6000 else f"{seconds / 3600:.1f} h"


class Progress:
    def __init__(self, shown: bool = False) -> None:
        self.shown, self.on_terminal = shown, shown and sys.stderr.isatty()
        self._stages: dict[str, tuple[float, int]] = {}
        self._last = time.monotonic()

    def say(self, message: str) -> None:
        if self.shown:
            print("\r\033[K" * self.on_terminal + message, file=sys.stderr, flush=True)

    def step(
        self, stage: str, done: int, most: int, detail: str = "", *, always: bool = False
    ) -> None:
        """`most` is an upper limit, so the time left is one too."""
        now = time.monotonic()
        began, first = self._stages.setdefault(stage, (now, done))
        if not self.shown or not (
            always or now - self._last > (_BAR_SECONDS if self.on_terminal else _LINE_SECONDS)
        ):
            return
        self._last = now
        left = (
            f"at most {_duration((now - began) / (done - first) * (most - done))} left"
            if done > first
            else ""
        )
        line = ", ".join(filter(None, [f"{stage} {done}/{most}", detail, left]))
        if self.on_terminal:
            bar = ("#" * (_BAR_WIDTH * done // max(most, 1))).ljust(_BAR_WIDTH, ".")
            text = f"[{bar}] {line}"[: shutil.get_terminal_size().columns - 1]
            print(f"\r\033[K{text}", end="", file=sys.stderr, flush=True)
        else:
            self.say(line)
