"""A fit in ArviZ's form, under ArviZ's names."""

from typing import Any

from ppl.errors import optional

_NAMES = {
    "accept": "acceptance_rate",
    "log_density": "lp",
    "gradients": "n_steps",
    "saturated": "reached_max_treedepth",
}


def to_arviz(groups: dict[str, dict[str, Any]]) -> Any:
    arviz = optional("arviz", "to_arviz()", "arviz")
    stats = {
        _NAMES.get(name, name): x.astype(bool) if name in ("diverging", "saturated") else x
        for name, x in groups["sample_stats"].items()
    }
    groups = {name: x for name, x in (groups | {"sample_stats": stats}).items() if x}
    return arviz.from_dict(**groups) if arviz.__version__[:2] == "0." else arviz.from_dict(groups)
