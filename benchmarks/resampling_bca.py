"""`python -m benchmarks.resampling_bca`: what BCa costs on a million rows, in time and memory."""

import resource
import statistics
import sys
import time

import numpy as np

from ppl.inference import bootstrap

from .harness import RUNS


def main() -> None:
    x = np.random.default_rng(0).normal(size=1_000_000)
    times: dict[str, list[float]] = {"percentile": [], "bca": []}
    for seed in range(RUNS + 1):
        # BCa's extra work is done when it is asked for, so one bootstrap serves both.
        began = time.perf_counter()
        result = bootstrap(x, np.mean, resamples=1000, seed=seed, progress=False)
        for method, found in times.items():
            result.interval(method=method)
            found.append(time.perf_counter() - began)
    plain, bca = (statistics.median(found[1:]) for found in times.values())
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (
        1 if sys.platform == "darwin" else 1024
    )
    print(
        f"1,000 resamples of a million rows, repeat call: percentile {plain:.2f} s, "
        f"BCa {bca:.2f} s ({bca / plain:.2f} times), peak memory {peak / 1e9:.2f} GB."
    )


if __name__ == "__main__":
    main()
