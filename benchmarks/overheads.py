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
IMPORTS = "import ppl.inference", "from ppl.inference import sample"
TIMER = """
import time, jax
began = time.perf_counter()
{}
print(time.perf_counter() - began)
"""


def imports() -> None:
    """With bytecode, as after an install. A first run writes it."""
    with tempfile.TemporaryDirectory() as folder:
        environment = os.environ | {"PYTHONDONTWRITEBYTECODE": "", "PYTHONPYCACHEPREFIX": folder}
        for statement in IMPORTS:
            command = [sys.executable, "-c", TIMER.format(statement)]
            runs = [float(subprocess.check_output(command, env=environment)) for _ in range(6)]
            print(f"{statement} adds {statistics.median(runs[1:]):.3f} s to import jax")


def clocked(owner: Any, name: str, spent: list[float]) -> None:
    """Note how long each call of a method takes, which noise would hide in a whole run's time."""
    method = getattr(owner, name)

    def wrapper(*args: Any) -> Any:
        began = time.perf_counter()
        result = method(*args)
        spent.append(time.perf_counter() - began)
        return result

    setattr(owner, name, wrapper)


def main() -> None:
    from ppl.execution.progress import Progress
    from ppl.inference import sample
    from ppl.inference.mcmc.checkpoint import Checkpoint
    from ppl.models import change_point, dataset

    imports()
    spent = list[float]()
    for owner, name in (Progress, "add"), (Checkpoint, "belong_to"), (Checkpoint, "offer"):
        clocked(owner, name, spent)
    warnings.simplefilter("ignore")
    coal = dataset("coal")
    model = change_point(coal.year, coal.disasters)

    def timed(draws: int, **settings: Any) -> float:
        began = time.perf_counter()
        sample(model, draws=draws, thin=10, seed=0, **settings)
        return time.perf_counter() - began

    timed(100, progress=False)
    draws, ratios, shares = int(30_000 * SECONDS / timed(30_000, progress=False)), [], []
    for _ in range(RUNS):
        with tempfile.TemporaryDirectory() as folder:
            plain = timed(draws, progress=False)
            spent.clear()
            both = timed(draws, progress=True, checkpoint=f"{folder}/run")
        ratios.append(both / plain)
        shares.append(sum(spent) / both)
        print(f"{plain:.1f} s plain, {both:.1f} s with a bar and checkpoints")
    print(f"Together they add {statistics.median(ratios) - 1:+.1%} to a run")
    print(f"Their own calls take {statistics.median(shares):.1%} of it")

    threading.Timer(3, os.kill, (os.getpid(), signal.SIGINT)).start()
    print(f"Ctrl-C returns in {timed(draws, progress=False) - 3:.2f} s")


if __name__ == "__main__":
    main()
