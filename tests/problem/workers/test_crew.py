"""``workers=``: the same run as without, independent noise, and nothing lost with a worker."""

import itertools
import os
import random
import threading
from concurrent.futures import ThreadPoolExecutor

import loky
import numpy as np
import pytest

import sqpkit
from sqpkit import ConfigError, Expectation, FiniteSum, Problem, ProblemError, Status
from sqpkit.assembly.local import import_local
from sqpkit.problem.objective.sampler import Sampler
from sqpkit.problem.objective.source import Tally
from sqpkit.problem.workers.crew import hiring

X = np.array([0.5, -1.0])
LINE = {"type": "eq", "fun": lambda x: x.sum() - 1}


@pytest.fixture(scope="module")
def processes():
    with loky.ProcessPoolExecutor(2) as executor:
        yield executor


@pytest.fixture(scope="module")
def threads():
    with ThreadPoolExecutor(3) as executor:
        yield executor


def seeds(rng, n):
    return rng.integers(2**40, size=n)


def simulate(x, batch):
    return np.array([(x[0] - 1) ** 2 + np.cosh(x[1]) + x[0] * (seed % 101 - 50) / 500 for seed in batch])


def solved(objective, workers, **options):
    options = {"tol": 0.02, "seed": 0, "max_samples": 600, **options}
    return sqpkit.minimize(objective, X, constraints=LINE, workers=workers, **options)


def sampled(fun, workers, count=24, entropy=0):
    with hiring(workers, entropy) as hire:
        source = Problem(fun, X).objective.source(2, Tally())
        source.spread(hire)
        return Sampler(source, np.random.default_rng(0)).values(X).take(1, count)


OBJECTIVES = {
    "seeds": Expectation(simulate, sampler=seeds),
    "list": Expectation(simulate, sampler=lambda rng, n: seeds(rng, n).tolist()),
    "means": Expectation(lambda x, b: simulate(x, b).mean(), sampler=seeds),
    "lost": Expectation(lambda x, b: np.where(b % 30 == 0, np.nan, simulate(x, b)), sampler=seeds),
    "edge": Expectation(lambda x, b: simulate(x, b) * (1 if x[0] < 0.9 else np.nan), sampler=seeds),
    "columns": Expectation(lambda x, b: simulate(x, b[1]), sampler=lambda rng, n: seeds(rng, (2, n))),
    "rows": FiniteSum(
        lambda x, b: ((x - b) ** 2).sum(1),
        lambda x, b: 2 * (x - b),
        lambda x, b: 2 * np.eye(2),
        data=np.arange(80.0).reshape(40, 2) % 7,
    ),
}


@pytest.mark.parametrize("name", OBJECTIVES)
@pytest.mark.parametrize("kind", ["threads", "processes"])
def test_samples_give_the_same_run_with_any_workers(name, kind, request):
    objective = OBJECTIVES[name]
    assert solved(objective, request.getfixturevalue(kind)).to_json() == solved(objective, None).to_json()


def test_points_and_samples_both_run_side_by_side(threads):
    together = threading.Barrier(3, timeout=10)

    def meeting(x, batch):
        together.wait()
        return simulate(x, batch)

    with hiring(threads, 0) as hire:
        source = Expectation(meeting, sampler=seeds).source(2, Tally())
        source.spread(hire)
        sampler = Sampler(source, np.random.default_rng(0))
        assert sampler.combination(0, [X, 2 * X, 3 * X], np.eye(3), common=True).mean(1).shape == (3,)
        assert sampler.draw(3).values(X).shape == (3,)


def test_a_deterministic_callable_takes_the_same_path(processes):
    alone, spread = (solved(lambda x: np.cosh(x - 2).sum(), w, tol=1e-6) for w in (1, processes))
    assert spread.success
    np.testing.assert_array_equal(spread.x, alone.x)


def test_the_budget_holds(threads):
    rng, calls = np.random.default_rng(0), []
    result = solved(lambda x: calls.append(1) or x @ x + rng.normal(), threads, max_samples=300)
    assert (result.status, len(calls)) == (Status.MAX_SAMPLES, result.nfev)
    assert result.nfev <= 300


def held(generator, draw):
    return lambda x: draw(generator)


@pytest.mark.parametrize(
    "fun",
    [
        held(np.random.default_rng(0), lambda rng: rng.random()),
        held(np.random.RandomState(0), lambda rng: rng.rand()),
        held(random.Random(0), lambda rng: rng.random()),
        lambda x: np.random.rand() + random.random(),  # noqa: NPY002
    ],
)
def test_no_two_calls_draw_the_same_noise_and_a_seed_repeats_them(fun, processes):
    first, again, other = (sampled(fun, processes, entropy=entropy) for entropy in (0, 0, 1))
    assert len({*first, *other}) == 48
    np.testing.assert_array_equal(first, again)


def test_a_file_that_workers_cannot_import_goes_with_its_generator(tmp_path, processes):
    code = (
        "import numpy\nrng, level = numpy.random.default_rng(0), 0\ndef fun(x): return level + rng.random()"
    )
    (file := tmp_path / "model.py").write_text(code)
    model = import_local(file)
    model.level = 10
    values = sampled(model.fun, processes)
    assert len(set(values)) == 24
    assert values.min() > 10


def test_noise_that_cannot_be_reseeded_is_refused(processes):
    counter = itertools.count()
    with pytest.raises(ProblemError, match="every worker draws the same noise"):
        sampled(lambda x: np.random.default_rng(next(counter)).random(), processes)


def dying_once(flag):
    parent = os.getpid()

    def value(x, batch):
        if os.getpid() != parent and x[0] > 0.8 and not flag.exists():
            flag.touch()
            os._exit(1)
        return simulate(x, batch)

    return Expectation(value, sampler=seeds)


@pytest.mark.parametrize("own", [False, True])
def test_a_dead_worker_changes_nothing(own, tmp_path):
    objective = dying_once(tmp_path / "died")
    with loky.ProcessPoolExecutor(1) as executor, pytest.warns(RuntimeWarning, match="a worker died"):
        result = solved(objective, executor if own else 2)
    assert result.to_json() == solved(objective, None).to_json()


def test_an_exception_comes_back_with_its_place(processes):
    class Diverged(Exception):
        pass

    def value(x, batch):
        if x[0] > 0.8:
            raise Diverged("step 7")
        return simulate(x, batch)

    result = solved(Expectation(value, sampler=seeds), processes)
    assert (result.status, type(result.error)) == (Status.EVALUATION_FAILED, Diverged)
    assert "in value" in result.error.__notes__[0]


def test_what_cannot_be_pickled_is_explained_and_works_on_threads(processes, threads):
    lock = threading.Lock()
    fun = lambda x: x @ x + lock.locked()  # noqa: E731
    with pytest.raises(ProblemError, match=r"cannot be sent to a worker.*lock"):
        solved(fun, processes)
    assert solved(fun, threads).success


def test_a_dask_client():
    distributed = pytest.importorskip("distributed")
    with distributed.Client(
        processes=False, n_workers=2, threads_per_worker=1, dashboard_address=None
    ) as client:
        objective = OBJECTIVES["seeds"]
        assert solved(objective, client, max_iter=1).to_json() == solved(objective, 1, max_iter=1).to_json()
        assert len(set(sampled(held(np.random.default_rng(0), lambda rng: rng.random()), client))) == 24


@pytest.mark.parametrize("workers", [-2, 1.5, "many", True, map])
def test_other_forms_are_refused(workers):
    with pytest.raises(ConfigError, match="workers must be a count"):
        solved(np.sum, workers)
