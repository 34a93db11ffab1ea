"""Threads, forks, spawned workers, and servers that go away."""

import multiprocessing
import os
import pickle
import select
import signal
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

import hopbound
from harness import COMMAND, EDGES, NODES, PATIENCE, digest, serve
from hopbound import Client, Graph, Sampling, plan

inherited: list[Client] = []


def draw(client: Client, seed: int) -> list[bytes]:
    return digest(client.sample(range(seed, seed + 30), seed=seed))


def draw_inherited(seed: int) -> list[bytes]:
    return draw(inherited[0], seed)


def plan_id() -> str:
    return plan(Graph(EDGES), Sampling([3, 3, 3]), servers=4, bound=1).id


def sockets() -> set[str]:
    links = (os.path.realpath(path) for path in Path("/proc/self/fd").iterdir())
    return {link.rpartition("/")[2] for link in links if "socket:" in link}


def sockets_after_drawing() -> set[str]:
    draw_inherited(0)
    return sockets()


def test_threads_share_a_client(client):
    with ThreadPoolExecutor(4) as pool:
        found = list(pool.map(draw, [client] * 60, range(60)))
    assert found == [draw(client, seed) for seed in range(60)]


def test_forks_sample_beside_their_parent_on_sockets_of_their_own(cluster):
    before = sockets()
    inherited[:] = [Client(cluster.file)]
    expected = [draw_inherited(seed) for seed in range(60)]
    own = sockets() - before
    with multiprocessing.get_context("fork").Pool(2) as pool:
        forks = pool.map_async(draw_inherited, range(60), chunksize=1)
        assert [draw_inherited(seed) for seed in range(60)] == forks.get(PATIENCE) == expected
        theirs = pool.apply_async(sockets_after_drawing).get(PATIENCE)
    assert len(own) == 3 and not own & theirs
    assert draw_inherited(0) == expected[0] and own <= sockets()
    inherited.pop().close()
    assert not own & sockets()


def connect(file: Path) -> Client:
    """Waits for a node that has just been started."""
    for _ in range(PATIENCE * 10):
        try:
            return Client(file)
        except hopbound.UnavailableError:
            time.sleep(0.1)
    return Client(file)


def test_a_fork_leaves_the_tls_session_of_its_parent_alone(graph, tmp_path):
    with serve(tmp_path, graph, plan(graph, Sampling([3], ["x"]), servers=1, bound=0)) as cluster:
        expected, plain = draw(Client(cluster.file), 0), cluster.file.read_text()
    subprocess.run([COMMAND, "certs", "--dir", tmp_path / "certs", "--servers=1"], check=True)
    file = tmp_path / "tls.toml"
    file.write_text(f'{plain}\n[tls]\ndir = "certs"\nidentity = "reader"\n')
    line = [COMMAND, "node", "--cluster", file, "--server=0", "--data", cluster.stores[0]]
    with subprocess.Popen(line) as node:
        try:
            inherited[:] = [connect(file)]
            assert draw_inherited(0) == expected
            own = sockets()
            with multiprocessing.get_context("fork").Pool(1) as pool:
                assert pool.apply_async(draw_inherited, (0,)).get(PATIENCE) == expected
            assert draw(inherited[0], 0) == expected and own == sockets()
        finally:
            inherited.clear()
            node.terminate()


def test_a_spawned_worker_takes_a_pickled_client_and_sends_errors_back(
    cluster, monkeypatch, tmp_path
):
    monkeypatch.chdir(cluster.file.parent)
    client = Client(cluster.file.name)
    monkeypatch.chdir(tmp_path)
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        assert pool.apply_async(draw, (client, 1)).get(PATIENCE) == draw(client, 1)
        with pytest.raises(hopbound.InputError, match="does not exist"):
            pool.apply_async(draw, (client, NODES)).get(PATIENCE)


def test_a_fork_plans_after_its_parent_has():
    expected = plan_id()
    with multiprocessing.get_context("fork").Pool(1) as pool:
        assert pool.apply_async(plan_id).get(PATIENCE) == expected


@pytest.fixture
def no_turns():
    """Python then passes the GIL on only where it is released."""
    interval = sys.getswitchinterval()
    sys.setswitchinterval(PATIENCE)
    yield
    sys.setswitchinterval(interval)


@pytest.mark.usefixtures("no_turns")
@pytest.mark.parametrize("call", ["plan", "sweep", "sample", "query", "batch"])
def test_other_threads_run_meanwhile(call, graph, client):
    task = hopbound._planning._task(graph, Sampling([3, 3]), 3, {})
    work = {
        "plan": lambda: task.plan({"sample": 0}, None),
        "sweep": lambda: task.sweep([0]),
        "sample": lambda: client.sample([1, 2, 3], seed=0),
        "query": lambda: client.query("sample", 1),
        "batch": lambda: client.batch("sample", [1, 2, 3]),
    }[call]
    work()
    go, ran = threading.Event(), threading.Event()
    other = threading.Thread(target=lambda: go.wait() and ran.set())
    other.start()
    go.set()
    has_run = any(work() and ran.is_set() for _ in range(1000))
    other.join()
    assert has_run


def freeze(pid: int) -> None:
    """The signal takes a moment, in which a thread could still answer."""
    os.kill(pid, signal.SIGSTOP)
    deadline = time.monotonic() + PATIENCE
    while not all(") T " in own.read_text() for own in Path(f"/proc/{pid}/task").glob("*/stat")):
        assert time.monotonic() < deadline, "the server has not stopped"
        time.sleep(0.001)


def test_a_server_that_is_frozen_or_gone_is_named(graph, tmp_path):
    own = plan(graph, Sampling([3, 3]), servers=2, bound=None, sharding="modulo")
    with serve(tmp_path, graph, own) as cluster:
        client, hasty = Client(cluster.file), Client(cluster.file, timeout=2)
        try:
            freeze(cluster.pids[1])
            with pytest.raises(hopbound.UnavailableError, match="server 1") as late:
                hasty.sample([1], seed=0)
        finally:
            os.kill(cluster.pids[1], signal.SIGKILL)
        assert isinstance(pickle.loads(pickle.dumps(late.value)), TimeoutError)
        with pytest.raises(ConnectionError, match="server 1 is unreachable"):
            client.sample([1], seed=0)


def test_a_sample_from_replicas_says_that_it_is_degraded(tmp_path):
    # In a ring, each server must hold all that the other has to keep a bound of 0.
    graph = Graph([[0, 1, 2, 3], [1, 2, 3, 0]], properties={"y": [5, 6, 7, 8]})
    own = plan(graph, Sampling([1, 1, 1], ["y"]), servers=2, bound=0, sharding="modulo")
    with serve(tmp_path, graph, own) as cluster:
        client = Client(cluster.file)
        whole = client.sample([0, 1], seed=0)
        ended = os.pidfd_open(cluster.pids[1])
        os.kill(cluster.pids[1], signal.SIGKILL)
        select.select([ended], [], [], PATIENCE)
        os.close(ended)
        degraded = client.sample([0, 1], seed=0)
        assert (whole.degraded, degraded.degraded, digest(degraded)) == (False, True, digest(whole))
        assert client.query("sample", 1).degraded and not client.query("sample", 0).degraded
