"""A real scheduler and real workers, on loopback alone."""

import contextlib
import json
import socket
import subprocess
import sys
import time

import pytest

import bioiface
from bioiface.scans import checks, cluster
from tests.support.scans import MEMORY, everything, small_scan

distributed = pytest.importorskip("distributed", reason="Dask is in the extra named cluster")

LOOPBACK = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
OPTIONS = {"cells": 6, "seeds": 2, "vary": {"cell.model": ["lif", "adex"]}}
COUNTS_WAVEFORMS = """
from bioiface.tasks import network_task
real = network_task.set_waveforms
def counted(*arguments):
    with open("waveforms", "a") as file:
        file.write(".")
    return real(*arguments)
network_task.set_waveforms = counted
"""
OTHER_CODE = """
from bioiface.scans import work
work.code_digest = lambda: "other"
"""
NO_BIOIFACE = "import sys; sys.modules['bioiface'] = None"


class Cluster:
    """Each process works in a folder of its own."""

    def __init__(self, folder, stack):
        self.folder, self.stack, self.workers = folder, stack, []
        file = folder / "scheduler.json"
        self.scheduler = self.start("scheduler", "", "--port", "0", "--scheduler-file", file)
        self.address = self.when(lambda: json.loads(file.read_text())["address"])
        self.client = stack.enter_context(distributed.Client(self.address, set_as_default=False))

    def start(self, kind, setup, *arguments):
        folder = self.folder / f"{kind}{len(self.workers)}"
        folder.mkdir()
        code = f"{setup}\nfrom distributed.cli.dask_{kind} import main\nmain()"
        process = subprocess.Popen(
            [sys.executable, "-c", code, *map(str, arguments), *LOOPBACK], cwd=folder
        )
        self.stack.callback(process.wait)
        self.stack.callback(process.kill)
        return process

    def set_workers(self, *setups):
        for worker in self.workers:
            worker.kill()
        self.when(lambda: not self.client.nthreads())
        for setup in setups:
            options = ("--nthreads", 1, "--no-nanny", "--local-directory", ".")
            self.workers.append(self.start("worker", setup, self.address, *options))
        self.when(lambda: len(self.client.nthreads()) == len(setups))

    def when(self, ready):
        for _ in range(1200):
            with contextlib.suppress(OSError, ValueError):
                if found := ready():
                    return found
            time.sleep(0.1)
        pytest.fail("the cluster did not start")


@pytest.fixture(scope="module")
def dask(tmp_path_factory):
    with contextlib.ExitStack() as stack:
        yield Cluster(tmp_path_factory.mktemp("cluster"), stack)


@pytest.fixture(autouse=True)
def many_parts(monkeypatch):
    monkeypatch.setattr(checks, "_PART_TRIALS", 48)


def test_dask_gives_what_one_thread_does_even_as_workers_die(dask, tmp_path, monkeypatch):
    expected = everything(small_scan(tmp_path / "local", threads=1, **OPTIONS))
    dask.set_workers(COUNTS_WAVEFORMS, COUNTS_WAVEFORMS)
    on_dask = {"scheduler": dask.address, **OPTIONS}
    assert everything(small_scan(tmp_path / "whole", **on_dask)) == expected
    computed = "".join(file.read_text() for file in dask.folder.glob("*/waveforms"))
    assert len(computed) == 2 * MEMORY["repeats"] * 2

    def killing(worker):
        return lambda done, total: worker.kill() if done == 4 < total else None

    first, last = dask.workers[-2:]
    survived = small_scan(tmp_path / "one dies", progress=killing(first), **on_dask)
    assert first.wait() and everything(survived) == expected

    monkeypatch.setattr(cluster, "NEXT_WORKER_S", 0.1)
    with pytest.raises(bioiface.RunError, match=r"(?s)no workers.*--resume"):
        small_scan(tmp_path / "both die", progress=killing(last), **on_dask)
    assert everything(small_scan(tmp_path / "both die", resume=True, **OPTIONS)) == expected


def test_a_scheduler_with_no_workers_is_waited_for_aloud(dask, tmp_path, monkeypatch, caplog):
    dask.set_workers()
    monkeypatch.setattr(cluster, "FIRST_WORKER_S", 0.1)
    with pytest.raises(bioiface.RunError, match="dask worker tcp://"):
        small_scan(tmp_path / "out", scheduler=dask.address)
    assert "has no workers. Waiting" in caplog.text and not (tmp_path / "out").exists()


@pytest.mark.parametrize(
    ("setup", "message"),
    [(OTHER_CODE, "has a different bioiface"), (NO_BIOIFACE, "has no bioiface")],
    ids=["other", "none"],
)
def test_a_worker_without_this_bioiface_is_named(setup, message, dask, tmp_path):
    dask.set_workers(setup)
    with pytest.raises(bioiface.RunError, match=rf"worker at tcp://127.0.0.1:\d+ {message}"):
        small_scan(tmp_path, scheduler=dask.address)


def test_a_worker_that_joined_unchecked_refuses_the_work():
    with pytest.raises(bioiface.RunError, match="different bioiface"):
        cluster._with_code("other", pytest.fail)


def test_losing_the_scheduler_stops_the_scan(tmp_path, monkeypatch):
    monkeypatch.setattr(cluster, "CONNECT_S", 3.0)
    with contextlib.ExitStack() as stack:
        own = Cluster(tmp_path, stack)
        own.set_workers("")
        own.client.close()
        with pytest.raises(bioiface.RunError, match=r"(?s)stopped answering.*--resume"):
            small_scan(
                tmp_path / "out",
                scheduler=own.address,
                progress=lambda done, total: own.scheduler.kill() if done == 2 else None,
                **OPTIONS,
            )


def test_a_closed_port_and_a_bad_address_are_refused(tmp_path, monkeypatch):
    monkeypatch.setattr(cluster, "CONNECT_S", 0.3)
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        place = f"127.0.0.1:{closed.getsockname()[1]}"
        for address, message in [
            (f"tcp://{place}", "no Dask scheduler answered"),
            (f"nonsense://{place}", "cannot be used"),
            ("", "does not end in a port"),
        ]:
            with pytest.raises(bioiface.InputError, match=message):
                small_scan(tmp_path / "out", scheduler=address)
    assert not (tmp_path / "out").exists()
