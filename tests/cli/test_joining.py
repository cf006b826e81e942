"""Clusters that start empty, start late or go away."""

import argparse
import os
import signal
import subprocess
import threading
from concurrent.futures import CancelledError

import dask
import dask.array as da
import numpy as np
import pytest
from distributed import Client, SchedulerPlugin, wait

import helen_dask as hd
from helen_dask.cli import joining, main
from helen_dask.engine.cluster import check_workers, noting_a_lost_scheduler, resources
from tests.files import VALUES, write_tiff
from tests.processes import (
    BIN,
    DASK,
    cluster_in_threads,
    free_port,
    running,
    wait_for_checkpoints,
    wait_until,
)
from tests.scenes import mixture


def ingest(folder, address, *flags):
    image, cube = write_tiff(folder / "a.tif"), folder / "a.zarr"
    return main(["ingest", str(image), "-o", str(cube), "--scheduler", address, *flags])


@pytest.mark.parametrize("workers", ["1", "3"])
def test_an_adaptive_cluster_is_woken(tmp_path, capsys, workers):
    with cluster_in_threads() as cluster:
        cluster.adapt(minimum=0, maximum=3, interval="50ms")
        assert ingest(tmp_path, cluster.scheduler_address, "--wait=60", "--workers", workers) == 0
    assert f"has 0 of {workers}" in capsys.readouterr().err
    np.testing.assert_allclose(hd.open_cube(tmp_path / "a.zarr").reflectance, VALUES, 1e-6)


def test_the_plan_is_made_for_an_adaptive_clusters_real_workers():
    with cluster_in_threads() as cluster, Client(cluster):
        cluster.adapt(minimum=0, maximum=5, interval="50ms", wait_count=100)
        check_workers([])
        assert resources() == (5, 1, 3 * 10**9)


def test_the_plan_is_made_for_the_workers_that_have_been_asked_for():
    with cluster_in_threads(1) as cluster:
        with Client(cluster):
            assert resources().workers == 1
            cluster.worker_spec |= dict.fromkeys("ab", cluster.new_spec)  # as if they were queued
            assert resources().workers == 3
            del cluster.worker_spec["a"], cluster.worker_spec["b"]
        with Client(cluster.scheduler_address):
            for stated, planned in ((64, 64), (0, 1)):
                with dask.config.set({"helen.expected-workers": stated}):
                    assert resources() == (planned, 1, 3 * 10**9)


def test_a_worker_on_another_python_is_named():
    with cluster_in_threads(1) as cluster, Client(cluster):
        cluster.workers[0].handlers["run"] = lambda **_: {"status": "OK", "result": ("3", "9", "1")}
        with pytest.raises(hd.InputError, match=r"Worker .* runs Python 3\.9, and the client"):
            check_workers([])


def test_a_late_scheduler_is_waited_for_and_so_are_workers(tmp_path, capsys):
    port, started = free_port(), []
    late = threading.Timer(1.3, lambda: started.append(cluster_in_threads(scheduler_port=port)))
    late.start()
    status = ingest(tmp_path, f"tcp://127.0.0.1:{port}", "--wait=2")
    late.join()
    started[0].close()
    said = capsys.readouterr().err
    assert status == 1 and "waiting for the scheduler" in said and "Too few workers" in said, said


def test_a_job_does_not_move_to_the_client_when_the_scheduler_has_gone(capsys):
    flags = dict.fromkeys(("workers", "memory_limit", *joining.TLS_OPTIONS)) | {"wait": 2}
    with cluster_in_threads(1) as cluster, pytest.raises(joining.SchedulerLostError):  # noqa: SIM117
        with joining.joined(cluster.scheduler_address, argparse.Namespace(**flags)) as client:
            cluster.scale(0)
            wait_until(lambda: "no workers" in capsys.readouterr().err)
            cluster.close()
            wait_until(lambda: client.status == "closed")
            da.ones(3).sum().compute()
    assert dask.config.get("scheduler") == "synchronous"


def test_in_python_dasks_error_gets_a_note():
    with cluster_in_threads(1) as cluster, Client(cluster) as client:

        class CutOff(SchedulerPlugin):
            def update_graph(self, scheduler, **_):
                scheduler.client_comms[client.id].abort()

        cluster.scheduler.add_plugin(CutOff())
        with pytest.raises(CancelledError, match="resume=True"):
            hd.fit(mixture()[0], 3, sample_pixels=0)


@pytest.mark.parametrize("reconnects", [True, False])
def test_lost_data_gets_that_note_only_if_the_connection_was_lost(reconnects):
    with cluster_in_threads(1) as cluster, Client(cluster) as client:
        held, stream = da.ones(3).persist(), client.scheduler_comm
        wait(held)
        with pytest.raises(CancelledError) as caught, noting_a_lost_scheduler():
            if reconnects:
                cluster.loop.add_callback(cluster.scheduler.client_comms[client.id].abort)
                wait_until(lambda: client.scheduler_comm not in (None, stream))
            else:
                client.cancel(held)
            wait_until(lambda: client.status == "running" and not cluster.scheduler.tasks)
            held.sum().compute()
    assert any("resume=True" in n for n in getattr(caught.value, "__notes__", ())) == reconnects


def test_a_lost_scheduler_is_named_and_the_job_resumes(tmp_path):
    cube, port = mixture()[0], free_port()
    np.save(tmp_path / "cube.npy", cube.values)
    address = f"tcp://127.0.0.1:{port}"
    local = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
    options = {"model": "paper", "sample_pixels": 0, "max_iter": 60, "tol": 0}
    command = [BIN / "helen", "unmix", "cube.npy", "-o", "r.zarr", "-n", 3, "--wait", 60]
    command += ["--scheduler", address, "--checkpoint-seconds", 0]
    command += [f"--{name.replace('_', '-')}={value}" for name, value in options.items()]
    with (
        running(*DASK, "scheduler", "--port", port, *local, cwd=tmp_path) as scheduler,
        running(*DASK, "worker", address, "--no-nanny", *local, cwd=tmp_path),
        running(*command, cwd=tmp_path, stderr=subprocess.PIPE) as job,
    ):
        wait_for_checkpoints(tmp_path / "r.zarr.partial", 3, job)
        os.kill(scheduler.pid, signal.SIGKILL)
        said = job.communicate(timeout=120)[1]
    assert job.returncode == 1 and "Traceback" not in said, said
    assert f"scheduler at {address} was lost" in said and "--resume" in said, said
    resumed = hd.unmix(
        hd.open_cube(tmp_path / "cube.npy"), 3, output=tmp_path / "r.zarr", resume=True, **options
    )
    np.testing.assert_allclose(resumed.abundance, hd.unmix(cube, 3, **options).abundance, atol=1e-4)
