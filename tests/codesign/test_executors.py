"""Work spread over threads, processes or a Dask cluster gives the serial results."""

import json
import multiprocessing
import os
import signal
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import pytest
from typer.testing import CliRunner

import cmdp_lp
from cmdp_lp.cli.app import app
from tests.oracles import PERIODS, line_study

STUDY = line_study(periods=PERIODS[:24], lag="free", constraints=[cmdp_lp.RelayBudget(9.0)])


@pytest.fixture(scope="module")
def serial():
    return cmdp_lp.design(STUDY)


@pytest.mark.parametrize(
    "pool",
    [ThreadPoolExecutor, lambda count: ProcessPoolExecutor(count, multiprocessing.get_context("spawn"))],
)
def test_pools(serial, pool):
    free = line_study()
    with pool(2) as executor:
        assert cmdp_lp.design(STUDY, executor=executor).candidates == serial.candidates
        assert cmdp_lp.energy_tradeoff(free, [30, 60], executor=executor) == cmdp_lp.energy_tradeoff(
            free, [30, 60]
        )


def test_a_dask_cluster_that_loses_a_worker(serial):
    distributed = pytest.importorskip("distributed", reason="needs the extra [dask]")
    settings = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
    }
    with distributed.LocalCluster(**settings) as cluster, distributed.Client(cluster) as client:
        victims = list(client.run(os.getpid).values())[:1]
        doomed = victims[0]

        def kill_midway(_, finished, total):
            if victims and total // 3 <= finished < total:
                os.kill(victims.pop(), getattr(signal, "SIGKILL", signal.SIGTERM))

        executor = client.get_executor(pure=False)
        assert cmdp_lp.design(STUDY, executor=executor, progress=kill_midway).candidates == serial.candidates
        client.wait_for_workers(2)
        assert doomed not in client.run(os.getpid).values()

        horizon = serial.loop.finite_horizon(0.95, duration=5.0)
        assert horizon.monte_carlo(3000, rng=1, executor=executor) == horizon.monte_carlo(3000, rng=1)

        command = ["design", "--example", "pendulum", "--json"]
        remote = CliRunner().invoke(app, [*command, "--scheduler", cluster.scheduler_address])
        assert json.loads(remote.stdout) == json.loads(CliRunner().invoke(app, command).stdout)
