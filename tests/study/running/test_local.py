"""Real processes: local workers, a killed study, and a Dask cluster on loopback."""

import os
import signal
import socket
import sqlite3
import subprocess
import sys
import threading
import time

import numpy as np
import pytest

import sqpkit
from sqpkit.plugin import Baseline, Claim
from sqpkit.study import Study
from support.studies import bowl, outcomes, own_study, stored, write

LOOPBACK = {
    "host": "127.0.0.1",
    "dashboard_address": None,
    "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"},
}


class Unruly(Baseline):
    def __init__(self, act):
        self.act = act

    def solve(self, problem, tol, seed, limits, callback):
        print("What a run prints must not reach the pipe.")
        self.act()
        return Claim(problem.x0, False, os.environ["OPENBLAS_NUM_THREADS"], 0, 0)


def wait_for(condition):
    deadline = time.monotonic() + 120
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.05)


def count(folder):
    try:
        return len(stored(folder)) if (folder / "runs.sqlite").exists() else 0
    except sqlite3.OperationalError:
        return 0


@pytest.fixture
def undisturbed(tmp_path, monkeypatch):
    monkeypatch.setenv("STUDY_GATE", str(tmp_path / "gate"))
    study = Study(own_study(tmp_path))
    results = study.run("here", workers=0)
    assert set(results.runs["status"]) <= {"reached", "max-iter"}
    assert results.runs["residual"].nunique() > 12
    return study, outcomes(results)


def test_two_workers_give_the_same_rows(undisturbed):
    study, rows = undisturbed
    assert outcomes(study.run("two", workers=2)) == rows


def test_after_kill_9_a_rerun_on_one_worker_gives_the_same_rows(undisturbed, tmp_path):
    study, rows = undisturbed
    (tmp_path / "gate").touch()
    command = "from sqpkit.study import Study; Study('own.toml').run('killed', workers=1)"
    with subprocess.Popen([sys.executable, "-c", command], stderr=subprocess.PIPE) as process:
        try:
            wait_for(lambda: count(tmp_path / "killed") == 2)
        finally:
            process.kill()
        # The worker shares this pipe, so it closes only if the orphan has left, in mid-run.
        process.communicate(timeout=120)
    before = stored(tmp_path / "killed")
    (tmp_path / "gate").unlink()
    assert outcomes(study.run("killed", workers=1)) == rows
    # The other process had another hash seed, and still its keys were the same.
    assert before < stored(tmp_path / "killed")
    assert count(tmp_path / "killed") == len(study)


@pytest.mark.skipif(sys.platform != "linux", reason="only there are a process's descendants known")
def test_a_simulator_s_programs_end_with_a_killed_study(tmp_path):
    code = """
        import pathlib, subprocess, sqpkit
        def simulate(x):
            programs = [subprocess.Popen(["sleep", "60"], start_new_session=own) for own in (False, True)]
            pathlib.Path("started").touch()
            return sum(program.wait() for program in programs)
        problem = sqpkit.Problem(simulate, [1.0], exact=sqpkit.Problem(lambda x: x @ x, [1.0]))
    """
    write(tmp_path / "model.py", code)
    command = (
        "from sqpkit.study import Study; Study(variants='slsqp', problems='model.py:problem').run(workers=1)"
    )
    with subprocess.Popen([sys.executable, "-c", command], stderr=subprocess.PIPE) as process:
        try:
            wait_for((tmp_path / "started").exists)
        finally:
            process.kill()
        # The programs share this pipe, so it closes only when they have gone.
        process.communicate(timeout=30)


def test_a_run_that_hangs_crashes_or_exits_is_a_recorded_failure(monkeypatch):
    monkeypatch.setenv("OPENBLAS_NUM_THREADS", "4")

    def interrupt():
        raise KeyboardInterrupt

    acts = {
        "hangs": lambda: time.sleep(600),
        "crashes": lambda: os._exit(7),
        "exits": sys.exit,
        "interrupted": interrupt,
        "ends": lambda: None,
    }
    settings = {"variants": {name: Unruly(act) for name, act in acts.items()}, "problems": bowl(), "seeds": 1}
    runs = Study(settings, timeout=2).run("out", workers=1).runs
    assert runs["status"].tolist() == ["timeout", "crashed", "error", "not-run", "gave-up"]
    assert "exit code 7" in runs["message"][1]
    assert runs["message"][4] == "1"
    assert [Study(settings, timeout=limit).missing("out", False) for limit in (2, 3)] == [1, 2]


def test_what_cannot_be_pickled_is_named_and_still_runs_in_this_process():
    lock = threading.Lock()
    study = Study(variants="slsqp", problems=bowl(jac=lambda x: lock and np.array([1, 4, 9]) * x), seeds=1)
    with pytest.raises(sqpkit.ConfigError, match="problem 'bowl-3' cannot be sent to a worker"):
        study.run(workers=1)
    assert study.run(workers=0).runs["solved"].all()


def test_bad_ways_to_run_are_refused(monkeypatch):
    study = Study(variants="slsqp", problems=bowl(), seeds=1)
    with pytest.raises(sqpkit.ConfigError, match="must not be negative"):
        study.run(workers=-1)
    with pytest.raises(sqpkit.ConfigError, match="a cluster has its own"):
        study.run(workers=2, client=object())
    monkeypatch.setattr("sqpkit.study.running.worker._START", "raise SystemExit(3)")
    with pytest.raises(sqpkit.SqpkitError, match="failed to start"):
        study.run()


def test_an_address_without_a_scheduler_is_named():
    pytest.importorskip("distributed")
    dask = pytest.importorskip("dask")
    with socket.socket() as silent, dask.config.set({"distributed.comm.timeouts.connect": "200ms"}):
        silent.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{silent.getsockname()[1]}"
        with pytest.raises(sqpkit.ConfigError, match=f"cannot reach a Dask scheduler at '{address}'"):
            Study(variants="slsqp", problems=bowl()).run(client=address)


def test_a_scheduler_without_workers_says_so_and_goes_on_when_one_comes(monkeypatch, recwarn):
    distributed = pytest.importorskip("distributed")
    monkeypatch.setattr("sqpkit.study.running.cluster._POLL_SECONDS", 0.05)
    with (
        distributed.LocalCluster(n_workers=0, processes=False, protocol="tcp://", **LOOPBACK) as cluster,
        distributed.Client(cluster) as client,
    ):

        def notices():
            return [
                one
                for one in recwarn.list
                if f"{cluster.scheduler_address} has no workers" in str(one.message)
            ]

        def help_out():
            try:
                wait_for(notices)
            finally:
                cluster.scale(1)

        (helper := threading.Thread(target=help_out)).start()
        assert Study(variants="slsqp", problems=bowl(), seeds=1).run(client=client).runs["solved"].all()
        helper.join()
        assert len(notices()) == 1


def test_dask_gives_the_same_rows_though_a_worker_is_lost(undisturbed, tmp_path):
    distributed = pytest.importorskip("distributed")
    study, rows = undisturbed
    with pytest.raises(sqpkit.ConfigError, match="must be a Dask client"):
        study.run("dask", client=5)
    (tmp_path / "gate").touch()
    # The workers could not import the local files even if they tried.
    (tmp_path / "elsewhere").mkdir()
    with (
        distributed.LocalCluster(n_workers=0, protocol="tcp://", **LOOPBACK) as cluster,
        distributed.Client(cluster) as client,
    ):
        command = [sys.executable, "-m", "distributed.cli.dask_worker", cluster.scheduler_address]
        command += [
            "--host=127.0.0.1",
            "--nthreads=1",
            "--no-nanny",
            "--no-dashboard",
            "--dashboard-address=127.0.0.1:0",
        ]
        workers = [subprocess.Popen(command, cwd="elsewhere", stderr=subprocess.DEVNULL) for _ in range(2)]

        def busy():
            return [worker for worker in workers if (tmp_path / f"waiting-{worker.pid}").exists()]

        def lose_one():
            try:
                wait_for(busy)
                busy()[0].kill()
            finally:
                (tmp_path / "gate").unlink()

        try:
            client.wait_for_workers(2, timeout=120)
            (saboteur := threading.Thread(target=lose_one)).start()
            assert outcomes(study.run("dask", client=cluster.scheduler_address)) == rows
            saboteur.join()
            assert [worker.poll() for worker in workers].count(-signal.SIGKILL) == 1
            assert outcomes(study.run("again", client=client)) == rows
        finally:
            for worker in workers:
                worker.kill()
                worker.wait()
