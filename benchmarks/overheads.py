"""`python -m benchmarks.overheads`: what importing, a progress bar and checkpoints cost."""

import os
import signal
import statistics
import subprocess
import sys
import tempfile
import threading
import time
import warnings
from typing import Any

from .harness import RUNS

SECONDS = 30
IMPORT = """
import time, jax
began = time.perf_counter()
import ppl.inference
print(time.perf_counter() - began)
"""


def main() -> None:
    from ppl.inference import sample
    from ppl.models import change_point, dataset

    seconds = [float(subprocess.check_output([sys.executable, "-c", IMPORT])) for _ in range(6)]
    print(f"import ppl.inference adds {statistics.median(seconds[1:]):.3f} s to import jax")

    warnings.simplefilter("ignore")
    coal = dataset("coal")
    model = change_point(coal.year, coal.disasters)

    def timed(draws: int, **settings: Any) -> float:
        began = time.perf_counter()
        sample(model, draws=draws, thin=10, seed=0, **settings)
        return time.perf_counter() - began

    timed(100, progress=False)
    draws, ratios = int(10_000 * SECONDS / timed(10_000, progress=False)), []
    for _ in range(RUNS):
        with tempfile.TemporaryDirectory() as folder:
            plain = timed(draws, progress=False)
            both = timed(draws, progress=True, checkpoint=f"{folder}/run")
        ratios.append(both / plain)
        print(f"{plain:.1f} s plain, {both:.1f} s with a bar and checkpoints")
    print(f"Together they cost {statistics.median(ratios) - 1:+.1%}")

    threading.Timer(3, os.kill, (os.getpid(), signal.SIGINT)).start()
    print(f"Ctrl-C returns in {timed(draws, progress=False) - 3:.2f} s")


if __name__ == "__main__":
    main()
