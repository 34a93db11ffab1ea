"""Drives the command, as a script of a user's would."""

import json
import os
import subprocess
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

Report = dict[str, Any]
Word = str | int | float | Path

TARGET = Path(os.environ.get("CARGO_TARGET_DIR", Path(__file__).parents[2] / "target"))
PROGRAM = TARGET / "release" / "hopbound"


def command(*words: Word) -> list[str]:
    return [str(word) for word in (PROGRAM, *words)]


def output(*words: Word) -> str:
    done = subprocess.run(command(*words), capture_output=True, text=True, check=False)
    if done.returncode != 0:
        raise SystemExit(f"hopbound {words[0]} failed: {done.stderr.strip()}")
    return done.stdout


def report(*words: Word) -> Report:
    found: Report = json.loads(output(*words, "--json"))
    return found


def write_roots(path: Path, roots: Iterable[int]) -> Path:
    path.write_text("".join(f"{root}\n" for root in roots))
    return path


def real_data(name: str) -> Path | None:
    """A file of the real graphs, if HOPBOUND_DATA names their folder."""
    folder = os.environ.get("HOPBOUND_DATA")
    return Path(folder, name) if folder else None


def generated_snb(work: Path) -> Path:
    """Stands in for SNB's tables."""
    output("generate", "snb", "--persons", 1000, "--out", folder := work / "generated")
    return folder


def generated_edges(work: Path) -> Path:
    """Stands in for a real edge list."""
    size = ["--vertices", "200000", "--edges", "1000000"]
    output("generate", "powerlaw", *size, "--out", file := work / "generated.csv")
    return file


@dataclass(frozen=True)
class Workload:
    """Queries, and the graph that they run on."""

    name: str
    graph: Path
    queries: str
    reading: Sequence[str] = ()
    sharding: Word = "hash"

    def arguments(self, servers: int) -> list[Word]:
        homes: list[Word] = ["--servers", servers, "--sharding", self.sharding]
        return [self.graph, *self.reading, "--workload", self.queries, *homes]

    def plan(self, out: Path, servers: int, bound: Word, *options: Word) -> Report:
        return report("plan", *self.arguments(servers), "--bound", bound, "--out", out, *options)


@dataclass(frozen=True)
class Cluster:
    file: Path
    pids: list[int]

    def query(self, name: str, roots: Path, *options: Word) -> list[Report]:
        lines = output("query", name, "--cluster", self.file, "--roots", roots, "--json", *options)
        return [json.loads(line) for line in lines.split("\n") if line]

    def bench(self, *options: Word) -> Report:
        return report("bench", "--cluster", self.file, *options)


@contextmanager
def up(graph: Path, plan: Path, folder: Path, *options: Word) -> Iterator[Cluster]:
    """Node processes on loopback, for as long as the block runs."""
    words = command("up", graph, plan, "--dir", folder, "--json", *options)
    with subprocess.Popen(words, stdout=subprocess.PIPE, text=True) as process:
        try:
            line = process.stdout.readline() if process.stdout else ""
            if not line:
                raise SystemExit("hopbound up failed")
            pids = [server["pid"] for server in json.loads(line)["servers"]]
            yield Cluster(folder / "cluster.toml", pids)
        finally:
            process.terminate()


def table(headings: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Prints Markdown, as the docs have it."""
    print()
    for row in (headings, ["---"] * len(headings), *rows):
        print("| " + " | ".join(str(cell) for cell in row) + " |", flush=True)


def micros(time: float) -> str:
    if time >= 1000:
        return f"{time / 1000:.2f} ms"
    return f"{time:.1f} µs" if time < 100 else f"{time:.0f} µs"
