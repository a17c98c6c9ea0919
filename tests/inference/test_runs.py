"""Results depend on the seed alone: not on the workers, their deaths, or interrupts."""

import os
import signal
import subprocess
import sys
import time
from concurrent.futures import Executor, ProcessPoolExecutor, ThreadPoolExecutor
from functools import partial
from multiprocessing import get_context

import numpy as np
import psutil
import pytest
from distributed import Client, LocalCluster
from numpy.testing import assert_array_equal

import bayestf as bt
from bayestf.cli.workers import executor_for
from bayestf.inference import runs
from bayestf.inference.checkpoints import Checkpoints
from tests.engines.regression.generalized.cases import panel
from tests.engines.regression.generalized.cases import survey as count_survey
from tests.support import ROOT, small_model, survey_model, varying_model, walks
from validation.harness import Study
from validation.simulators import noisy_curves

MODELS = {
    "panel": small_model,
    "serial": lambda: small_model("unbalanced", ar1=True),
    "varying": lambda: varying_model("smooth"),
    "survey": lambda: survey_model(nu=0.5),
    "many sites": lambda: survey_model(nu=0.5, vecchia=True, neighbours=5),
    "counts": lambda: panel("poisson"),
    "count survey": lambda: count_survey("poisson", nu=0.5),
    "hurdle": lambda: panel("hurdle_gamma"),
    "states": lambda: bt.MARSS(walks(), Z="onestate"),
    "functional": lambda: noisy_curves.model_of(*noisy_curves.Mice().simulate(np.random.default_rng(0)), components=2),
}


class Watched(Executor):
    """Counts its tasks, and calls `midway` once the third has finished."""

    def __init__(self, inner, midway=lambda: None):
        self.inner, self.midway, self.futures, self.finished = inner, midway, [], []

    def submit(self, function, /, *arguments):
        self.futures.append(self.inner.submit(function, *arguments))
        self.futures[-1].add_done_callback(self._done)
        return self.futures[-1]

    def _done(self, future):
        self.finished.append(future)
        if len(self.finished) == 3:
            self.unfinished_midway = sum(not future.done() for future in self.futures)
            self.midway()


def refits(fit, **where):
    return fit.bootstrap("residual", 300, refit=True, **{"seed": 3, "progress": False} | where)._sample.latent


@pytest.fixture(scope="module")
def serial(small_fit):
    return refits(small_fit)


@pytest.fixture(scope="module")
def pool():
    with executor_for(2, None) as executor:
        yield executor


@pytest.mark.slow
def test_dask_equals_serial_even_if_a_worker_is_killed(small_fit, serial):
    options = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with LocalCluster(**options) as cluster, Client(cluster) as client:
        before = set(client.run(os.getpid).values())
        assert len(before - {os.getpid()}) == 2
        with executor_for(None, cluster.scheduler_address) as executor:
            assert_array_equal(refits(small_fit, executor=executor), serial)
            watched = Watched(executor, lambda: os.kill(min(before), signal.SIGKILL))
            assert_array_equal(refits(small_fit, executor=watched), serial)
        assert watched.unfinished_midway > 0
        assert min(before) not in client.run(os.getpid).values()
        with pytest.raises(bt.BayestfError, match="get_executor"):
            refits(small_fit, executor=client)


@pytest.mark.slow
def test_a_pool_that_loses_a_worker_resumes(small_fit, serial, tmp_path):
    with ProcessPoolExecutor(1, get_context("spawn")) as own:
        worker = own.submit(os.getpid).result()
        watched = Watched(own, lambda: os.kill(worker, signal.SIGKILL))
        with pytest.raises(bt.BayestfError, match=r"worker process ended.*again to resume"):
            refits(small_fit, executor=watched, checkpoint=tmp_path)
    assert len(list(tmp_path.iterdir())) >= 3
    assert_array_equal(refits(small_fit, checkpoint=tmp_path), serial)


def test_an_interrupted_run_does_only_what_is_left(small_fit, serial, tmp_path, monkeypatch):
    def save(self, task, piece, real=Checkpoints.save):
        real(self, task, piece)
        if len(list(tmp_path.iterdir())) == 4:
            raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Checkpoints, "save", save)
        refits(small_fit, checkpoint=tmp_path)
    damaged = next(tmp_path.iterdir())
    damaged.write_bytes(damaged.read_bytes()[:-40])
    with ThreadPoolExecutor(2) as threads:
        assert_array_equal(refits(small_fit, checkpoint=tmp_path, executor=(watched := Watched(threads))), serial)
    assert len(watched.futures) == len(list(tmp_path.iterdir())) - 3


def test_pieces_of_other_data_or_seeds_are_not_used(small_fit, tmp_path):
    small_fit.bootstrap(n=50, seed=1, checkpoint=tmp_path)
    for fit, seed in ((small_fit, 2), (small_model(seed=1).fit(), 1)):
        assert (
            fit.bootstrap(n=50, seed=seed, checkpoint=tmp_path).curve().equals(fit.bootstrap(n=50, seed=seed).curve())
        )
    with pytest.raises(bt.BayestfError, match="needs seed"):
        small_fit.bootstrap(checkpoint=tmp_path)
    with pytest.raises(bt.BayestfError, match="is a file"):
        small_fit.bootstrap(seed=1, checkpoint=next(tmp_path.iterdir()))


def test_an_executor_that_has_ended_is_named(small_fit):
    (threads := ThreadPoolExecutor(1)).shutdown()
    with pytest.raises(bt.BayestfError, match="takes no work"):
        small_fit.bootstrap(executor=threads)


def outcomes(name, **where):
    fit, seeded = MODELS[name]().fit(), {"seed": 1} | where
    found = [fit.bootstrap("parametric", 6, **seeded).params, fit.cross_validate(2, **where).predictions]
    found = [table.select_dtypes("number").to_numpy() for table in found]
    if name in ("panel", "varying"):
        found.append(fit.test_common(n=19, **seeded).pvalue)
    if name in ("survey", "many sites", "serial"):
        found.append(fit.bootstrap("residual", 6, **seeded).params.to_numpy())
    if name in ("panel", "survey"):
        found.append(fit.correction(n=20, **seeded))
    if name == "states":
        found.append(fit.aicb(n=6, **seeded))
    if name == "functional":
        found.append(fit.test(n=99, **seeded).pvalue)
    return found


@pytest.mark.parametrize("name", MODELS)
def test_every_family_resamples_on_workers_and_resumes(name, pool, tmp_path):
    expected, idle = outcomes(name), Watched(pool)
    for executor in (pool, idle):
        for here, there in zip(expected, outcomes(name, executor=executor, checkpoint=tmp_path), strict=True):
            assert_array_equal(here, there)
    assert not idle.futures


@pytest.mark.sampling
@pytest.mark.parametrize("name", ["panel", "counts", "states", "functional"])
@pytest.mark.filterwarnings("ignore:The (effective sample size|chains disagree)")
def test_chains_run_on_workers(name, pool):
    here, there = (MODELS[name]().sample(15, 15, 2, 1, False, executor=executor) for executor in (None, pool))
    assert_array_equal(here._sample.latent, there._sample.latent)


def _where_it_ran(only_in, task):
    runs.ticker()()
    if only_in not in (None, os.getpid()):
        raise KeyError("a worker lacks something")
    return (np.array([task, os.getpid()]),)


@pytest.mark.parametrize(("seconds", "only_here", "expected"), [(60, False, 2), (60, True, 1), (1, False, 1)])
def test_a_long_run_has_workers_and_what_fails_there_is_done_here(seconds, only_here, expected):
    job = partial(_where_it_ran, os.getpid() if only_here else None)
    pieces = runs.Run(cores=2).map(job, range(3), "Tasks", [5] * 3, seconds)
    tasks, processes = np.transpose([piece for (piece,) in pieces])
    assert tasks.tolist() == [0, 1, 2]
    assert len(set(processes)) == expected
    assert not [pid for pid in set(processes) - {os.getpid()} if psutil.pid_exists(pid)]


@pytest.mark.sampling
@pytest.mark.filterwarnings("ignore:The (effective sample size|chains disagree)")
@pytest.mark.parametrize("name", ["varying", "counts"])
@pytest.mark.slow
def test_the_draws_do_not_depend_on_the_cores(name, monkeypatch):
    here = []
    monkeypatch.setattr(runs, "_LONG", 0)
    monkeypatch.setattr(runs, "_here", lambda *task, real=runs._here: here.append(task) or real(*task))
    shared, alone = (MODELS[name]().sample(15, 15, 2, 1, cores=cores)._sample for cores in (2, 1))
    assert len(here) == 3
    assert_array_equal(shared.latent, alone.latent)
    assert_array_equal(shared.unit_loglik, alone.unit_loglik)


@pytest.mark.slow
def test_a_script_needs_no_guard_for_its_workers(tmp_path):
    (script := tmp_path / "script.py").write_text(
        "import os\n"
        "from bayestf.inference.runs import Run\n"
        "print('started')\n"
        "def job(task):\n"
        "    return (os.getpid(),)\n"
        "print(len({int(pid) for (pid,) in Run(cores=2).map(job, range(4), 'Tasks', seconds=60)}))\n"
    )
    run = subprocess.run([sys.executable, script], capture_output=True, text=True, check=True, cwd=ROOT)
    assert (run.stdout.split(), run.stderr) == (["started", "2"], "")


def _sometimes_fails(rng):
    if (value := rng.random()) < 0.3:
        raise bt.BayestfError("too small")
    return {("a", "b"): value}


def test_a_study_counts_its_failed_replicates():
    study = Study()
    found = study.replicate(_sometimes_fails, 40, 0)
    values = np.array([np.random.default_rng(seed).random() for seed in np.random.SeedSequence(0).spawn(40)])
    assert_array_equal(found["a", "b"], values[values >= 0.3])
    assert len(study.failures) == (values < 0.3).sum() > 0
    with ThreadPoolExecutor(2) as threads:
        assert Study(runs.Run(threads)).replicate(_sometimes_fails, 40, 0).equals(found)


@pytest.mark.slow
def test_a_killed_command_resumes_to_the_same_files(tmp_path):
    examples = ROOT / "bayestf/data/examples"
    spec = tmp_path / "model.toml"
    spec.write_text(f"""
        data = {{ file = "{examples}/australia_rainfall.csv", where = "year > 1960 and state == 'Victoria'" }}
        model = {{ formula = "log(rain_mm) ~ 1", time = "year" }}
        drivers = [{{ file = "{examples}/australia_soi_monthly.csv", column = "soi", start = "01-01", end = "12-31" }}]
        bootstrap = {{ kinds = ["residual"], n = 300, refit = true }}
    """)
    command = [sys.executable, "-m", "bayestf", "run", spec, "--no-sample", "--out"]
    with subprocess.Popen([*command, tmp_path / "a"], stdout=subprocess.DEVNULL) as first:
        while first.poll() is None and not list(tmp_path.glob("a/.pieces/*.npz")):
            time.sleep(0.01)
        first.kill()
    assert "resuming" in subprocess.run([*command, tmp_path / "a"], capture_output=True, text=True, check=True).stderr
    subprocess.run([*command, tmp_path / "b", "--jobs", "2"], capture_output=True, check=True)
    assert (tmp_path / "a/bands.csv").read_text() == (tmp_path / "b/bands.csv").read_text()
    assert not list(tmp_path.glob("*/.pieces/*.npz"))
