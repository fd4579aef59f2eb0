"""A progress bar that stays hidden until the work proves long."""

import sys
import threading
import time
from typing import Any, Self

PATIENCE = 2.0  # seconds


class Progress:
    """`show` is True for a bar at once, False for none, and None to wait and see."""

    def __init__(self, total: int, label: str, show: bool | None = None) -> None:
        if show not in (None, True, False):
            raise ValueError(f"progress must be True, False or None, got {show!r}.")
        self._total, self._label, self._show = total, label, show
        self._done = 0
        self._started: float | None = None
        self._bar: Any = None
        self._lock = threading.Lock()

    def add(self, count: int) -> None:
        """Count finished work. The clock starts at the first call, after any compilation."""
        with self._lock:
            self._done += count
            self._started = self._started or time.monotonic()
            if self._bar is not None:
                self._bar.update(count)
            elif self._show or (self._show is None and time.monotonic() - self._started > PATIENCE):
                from tqdm import tqdm

                self._bar = tqdm(
                    total=self._total,
                    initial=self._done,
                    desc=self._label,
                    leave=bool(self._show),
                    # Jupyter shows stderr in red, like an error.
                    file=sys.stdout if hasattr(sys.stdout, "pub_thread") else sys.stderr,
                )

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self._bar is not None:
            self._bar.close()
