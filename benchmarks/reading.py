"""Time `read_network` on Sydney, and on ten copies of it."""

import tempfile
from pathlib import Path

import numpy as np

import purc_jax as purc

from .report import save, show
from .workload import path, seconds


def measure(copies: int, suffix: str) -> dict:
    net = purc.read_network(path("sydney"))
    shift = np.repeat(np.arange(copies) * net.num_nodes, net.num_links)
    ends = {"from": np.tile(net.tail, copies) + shift, "to": np.tile(net.head, copies) + shift}
    columns = {name: np.tile(values, copies) for name, values in net.attributes.items()}
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder) / f"links{suffix}"
        purc.io.write_table(file, ends | columns)
        return {"links": len(shift), "format": suffix, "seconds": seconds(purc.read_network, file)}


if __name__ == "__main__":
    save("reading", [show(measure(n, suffix)) for suffix in (".csv", ".parquet") for n in (1, 10)])
