"""Where benchmarks put their figures and plots."""

import json
import platform
from pathlib import Path
from typing import Any

import jax

import purc_jax as purc
from purc_jax.errors import import_extra

RESULTS = Path("results")


def show(row: dict[str, Any]) -> dict[str, Any]:
    """Print a row of results as it arrives."""
    cells = (f"{k}={v:.3g}" if isinstance(v, float) else f"{k}={v}" for k, v in row.items())
    print("  ".join(cells), flush=True)
    return row


def save(name: str, results: Any, axes: Any = None, folder: Path = RESULTS) -> None:
    """Write `NAME.json`, and `NAME.png` if there is a plot."""
    folder.mkdir(parents=True, exist_ok=True)
    machine = {"cpu": platform.machine(), "threads": purc.get_num_threads(), "jax": jax.__version__}
    with purc.io.atomic_write(folder / f"{name}.json") as draft:
        draft.write_text(json.dumps({"machine": machine, "results": results}, indent=2) + "\n")
    if axes is not None:
        purc.plot.save(axes, folder / f"{name}.png", dpi=130)
    print(f"wrote {folder / name}.*")


def new_axes() -> Any:
    figure = import_extra("matplotlib.figure", "plot").Figure((7, 3.6), layout="constrained")
    axes = figure.subplots()
    axes.spines[["top", "right"]].set_visible(False)
    return axes
