"""`python -m benchmarks [name ...]` runs the cases whose names start with one of those given."""

import importlib
import platform
import re
import statistics
import sys
from importlib.metadata import version
from pathlib import Path

from .harness import Case, compare, work

SUITES = [
    path.stem
    for path in sorted(Path(__file__).parent.glob("[!_]*.py"))
    if re.search(r"^CASES\b", path.read_text(), re.MULTILINE)
]
HEADER = """\
| Case | Library | First call, s | Repeat call, s | ESS/s | Gradients/ESS | Peak MB | Runs | \
Our lead, first | Our lead, repeat |
| --- | --- | --- | --- | --- | --- | --- | --- | --- | --- |"""


def cases(suite: str) -> dict[str, Case]:
    module = importlib.import_module(f".{suite}", __package__)
    return {f"{suite}/{name}": case for name, case in module.CASES.items()}


def main(arguments: list[str]) -> None:
    if arguments[:1] == ["--work"]:
        name, contender, *seeds = arguments[1:]
        work(cases(name.partition("/")[0])[name], contender, [int(seed) for seed in seeds])
        return
    print(f"Python {platform.python_version()}, JAX {version('jax')}\n")
    print(HEADER)
    leads = {
        suite: {
            name: compare(name, case)
            for name, case in cases(suite).items()
            if name.startswith(tuple(arguments) or "")
        }
        for suite in SUITES
    }
    if not any(leads.values()):
        sys.exit(f"No case starts with {arguments}. The suites are {', '.join(SUITES)}.")
    print()
    for suite, found in leads.items():
        if found:
            first, repeat = zip(*found.values(), strict=True)
            print(
                f"{suite}: against each case's best peer, the geometric mean of our lead is "
                f"{statistics.geometric_mean(first):.2f} on the first call and "
                f"{statistics.geometric_mean(repeat):.2f} on a repeat (least {min(repeat):.2f})."
            )


main(sys.argv[1:])
