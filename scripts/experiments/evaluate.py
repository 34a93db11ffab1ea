"""Runs the paper's experiments on this machine, draws their plots, and strains a node.

It prints tables, and writes SVG plots and all figures as JSON. Without --graph it samples gowalla
from the folder HOPBOUND_DATA, and without that a generated graph.
"""

import argparse
import json
import tempfile
from collections.abc import Callable
from pathlib import Path

from . import strain
from .paper import Study
from .product import TARGET, Report, Workload, generated_edges, generated_snb, real_data

PARTS = ["bounds", "overheads", "planning", "memory", "overload"]


def main() -> None:
    parser = argparse.ArgumentParser(prog="scripts/evaluate", description=__doc__)
    parser.add_argument("--only", action="append", choices=PARTS, help="one part; give it again")
    parser.add_argument("--snb", type=Path, help="SNB's tables [default: 1,000 generated persons]")
    parser.add_argument(
        "--graph", type=Path, default=real_data("graphs/gowalla.txt.gz"), help="an edge list"
    )
    parser.add_argument("--seconds", type=float, default=4.0, help="for each figure")
    parser.add_argument("--out", type=Path, default=TARGET / "evaluation", help="a folder")
    arguments = parser.parse_args()
    snb, graph, out, seconds = arguments.snb, arguments.graph, arguments.out, arguments.seconds
    out.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(prefix="hopbound-") as name:
        work = Path(name)
        snb, graph = snb or generated_snb(work), graph or generated_edges(work)
        short = Workload(f"short reads, {snb.name}", snb, "snb-short")
        title = f"sampling, {graph.name.split('.')[0]}"
        sampling = Workload(title, graph, "sample:25,10,10", ["--undirected"], "metis")
        study = Study([short, sampling], work, out, seconds)
        parts: list[Callable[[], Report]] = [study.bounds, study.overheads, study.planning]
        parts += [lambda: strain.memory(work, seconds)]
        parts += [lambda: strain.overload(sampling, work, seconds)]
        for part, run in zip(PARTS, parts, strict=True):
            if part in (arguments.only or PARTS):
                (out / f"{part}.json").write_text(json.dumps(run(), indent=1))
    print(f"\nThe plots and the figures are in {out}.")


if __name__ == "__main__":
    main()
