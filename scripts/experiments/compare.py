"""Checks Hopbound's answers against Kuzu's and DGL's, and then times them side by side.

Without --snb and --graph it takes snb-sf0.003 and gowalla from the folder HOPBOUND_DATA, and
without that it generates graphs.
"""

import argparse
import tempfile
from pathlib import Path

from . import sampling, short_reads
from .product import generated_edges, generated_snb, real_data

PEERS = ["kuzu", "dgl", "distdgl"]


def main() -> None:
    parser = argparse.ArgumentParser(prog="scripts/compare", description=__doc__)
    parser.add_argument("--only", action="append", choices=PEERS, help="one peer; give it again")
    parser.add_argument("--snb", type=Path, default=real_data("snb-sf0.003"), help="SNB's tables")
    parser.add_argument(
        "--graph", type=Path, default=real_data("graphs/gowalla.txt.gz"), help="integer edges"
    )
    parser.add_argument("--seconds", type=float, default=3.0, help="for each figure")
    arguments = parser.parse_args()
    peers, snb, graph = arguments.only or PEERS, arguments.snb, arguments.graph
    with tempfile.TemporaryDirectory(prefix="hopbound-") as name:
        work = Path(name)
        if "kuzu" in peers:
            short_reads.compare(snb or generated_snb(work), work, arguments.seconds)
        if "dgl" in peers or "distdgl" in peers:
            graph = graph or generated_edges(work)
            comparison = sampling.Comparison(graph, work, arguments.seconds)
            if "dgl" in peers:
                comparison.embedded()
            if "distdgl" in peers:
                comparison.distributed()


if __name__ == "__main__":
    main()
