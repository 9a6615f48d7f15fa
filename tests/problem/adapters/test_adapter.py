"""Both adapters, with the real libraries, against derivatives in closed form."""

import subprocess
import sys
from types import SimpleNamespace

import cloudpickle
import numpy as np
import pandas as pd
import pytest
from scipy import optimize, sparse, special

import sqpkit
from sqpkit.problem.adapters import from_jax, from_torch

RNG = np.random.default_rng(0)
FEATURES, LABELS = RNG.normal(size=(700, 4)), RNG.choice([-1.0, 1.0], 700)
X, V = RNG.normal(size=(2, 4))

pytestmark = pytest.mark.filterwarnings("ignore:.*torch.jit.script:DeprecationWarning")


@pytest.fixture(scope="module", params=["jax", "torch"])
def library(request):
    xp = pytest.importorskip({"jax": "jax.numpy", "torch": "torch"}[request.param])
    adapter = from_jax if request.param == "jax" else from_torch
    logistic = adapter.finite_sum(
        lambda x, row: xp.log1p(xp.exp(-row[1] * (row[0] @ x))), data=(pd.DataFrame(FEATURES), LABELS)
    )
    return SimpleNamespace(xp=xp, adapter=adapter, logistic=logistic)


@pytest.mark.parametrize("size", [1, 8, 37, 700])
def test_derivatives_match_closed_forms_to_double_precision(library, size):
    features, labels = batch = FEATURES[:size], LABELS[:size]
    margin, objective = labels * (features @ X), library.logistic
    hessian = (features.T * special.expit(margin) * special.expit(-margin)) @ features / size
    close = {"rtol": 1e-12, "atol": 1e-14}
    np.testing.assert_allclose(objective.value(X, batch), np.logaddexp(0, -margin), **close)
    np.testing.assert_allclose(
        objective.grad(X, batch), -(labels * special.expit(-margin))[:, None] * features, **close
    )
    np.testing.assert_allclose(objective.hess(X, batch), hessian, **close)
    np.testing.assert_allclose(objective.hessp(X, V, batch), hessian @ V, **close)


@pytest.mark.parametrize("path", ["dense", "sparse"])
def test_a_constrained_fit_matches_scipy(library, path):
    sphere = library.adapter.constraint(lambda x: x @ x, 1, 1)
    reference = optimize.minimize(
        lambda x: np.logaddexp(0, -LABELS * (FEATURES @ x)).mean(),
        -np.ones(4),
        constraints={"type": "eq", "fun": lambda x: x @ x - 1},
        tol=1e-14,
    )
    problem = sqpkit.Problem(library.logistic, reference.x + 0.2, constraints=sphere, linear_algebra=path)
    result = sqpkit.solve(problem, "tr-ssqp2", tol=1e-7, seed=0)
    assert result.success
    np.testing.assert_allclose(result.x, reference.x, atol=1e-4)


def test_an_expectation_takes_args_integer_samples_and_single_precision_ones(library):
    def sampler(rng, n):
        return {"index": np.arange(n) % 2, "target": np.full(n, 0.1, dtype=np.float32)}

    def loss(x, sample, weight):
        return weight * (x[sample["index"][None]] - sample["target"]) ** 2

    objective = library.adapter.expectation(loss, sampler=sampler)
    gradient = sqpkit.Problem(objective, X, args=(3.0,)).sampler(0).gradients(X).mean(10)
    np.testing.assert_allclose(gradient, [*(3 * (X[:2] - float(np.float32(0.1)))), 0, 0], rtol=1e-14)


def test_constraint_derivatives_from_a_list_of_rows_survive_pickling(library):
    constraint = library.adapter.constraint(lambda x: [x[0] * x[1], x[2:] ** 3])
    constraint = cloudpickle.loads(cloudpickle.dumps(constraint))
    np.testing.assert_allclose(constraint.fun(X), [X[0] * X[1], X[2] ** 3, X[3] ** 3], rtol=1e-14)
    jacobian = [[X[1], X[0], 0, 0], [0, 0, 3 * X[2] ** 2, 0], [0, 0, 0, 3 * X[3] ** 2]]
    np.testing.assert_allclose(constraint.jac(X), jacobian, rtol=1e-14)
    hessian = [[0, 2, 0, 0], [2, 0, 0, 0], [0, 0, 18 * X[2], 0], [0, 0, 0, 24 * X[3]]]
    np.testing.assert_allclose(constraint.hess(X, np.array([2.0, 3, 4])), hessian, rtol=1e-14)


@pytest.mark.parametrize("shared", [0, 1], ids=["banded", "dense column"])
def test_a_pattern_gives_a_sparse_jacobian_and_a_hessian_operator(library, shared):
    size = 20_000
    x, ones = np.linspace(1, 2, size), np.ones(size - 2)
    last = sparse.coo_array((ones, (range(size - 2), [size - 1] * (size - 2))))
    band = sparse.diags_array([-2 * x[:-2], ones], offsets=[0, 1], shape=last.shape)
    expected = band + last if shared else band
    constraint = library.adapter.constraint(
        lambda x: x[1:-1] - x[:-2] ** 2 + shared * x[-1], sparsity=expected != 0
    )
    assert abs(constraint.jac(x) - expected).max() < 1e-14
    np.testing.assert_allclose(constraint.hess(x, ones) @ x, [*(-2 * x[:-2]), 0, 0])


def test_mistakes_are_named(library):
    adapter, xp = library.adapter, library.xp
    with pytest.raises(sqpkit.ProblemError, match=r"scalar for its one sample.*\(4,\)"):
        adapter.finite_sum(lambda x, row: x * row, data=FEATURES).value(X, FEATURES)
    with pytest.raises(sqpkit.ProblemError, match="float32 for a float64 input"):
        adapter.constraint(lambda x: xp.asarray(x, dtype=xp.float32)).fun(X)
    with pytest.raises(sqpkit.ProblemError, match="entries outside its sparsity"):
        adapter.constraint(lambda x: x[1:] * x[:-1], sparsity=np.eye(3, 4)).jac(X)
    with pytest.raises(sqpkit.ProblemError, match=r"sparsity has the shape \(2, 2\)"):
        adapter.constraint(lambda x: x, sparsity=np.eye(2)).jac(X)
    with pytest.raises(sqpkit.ProblemError, match="give its sparsity"):
        adapter.constraint(lambda x: x).jac(np.ones(10_000))
    with pytest.raises(sqpkit.ProblemError, match="dense data"):
        adapter.finite_sum(lambda x, row: row @ x, data=sparse.eye_array(4))
    with pytest.raises(sqpkit.ProblemError, match="one entry for each sample"):
        library.logistic.value(X, (FEATURES, LABELS[:5]))


def test_jax_compiles_a_few_sizes_only_and_keeps_its_settings():
    jax = pytest.importorskip("jax")
    before, traces = jax.config.jax_enable_x64, []

    def loss(x, row):
        traces.append(x.dtype)
        return row @ x

    objective = from_jax.finite_sum(loss, data=jax.numpy.asarray(FEATURES))
    for size in range(1, 700, 7):
        np.testing.assert_allclose(objective.value(X, FEATURES[:size]), FEATURES[:size] @ X, atol=1e-14)
    assert traces == [np.float64] * 3
    assert jax.config.jax_enable_x64 == before


def test_torch_takes_tensors_keeps_its_settings_and_explains_a_single_precision_module():
    torch = pytest.importorskip("torch")
    layer = torch.nn.Linear(4, 1)
    objective = from_torch.finite_sum(
        lambda x, row: layer(x * row), data=torch.tensor(FEATURES, requires_grad=True)
    )
    with pytest.raises(RuntimeError, match=r"call \.double\(\)"):
        objective.grad(X, objective.data)
    layer.double()
    np.testing.assert_allclose(objective.grad(X, objective.data), FEATURES * layer.weight.detach().numpy())
    assert torch.get_default_dtype() == torch.float32


def test_neither_library_is_imported_until_used():
    code = "import sys, sqpkit.problem.adapters; sys.exit(bool({'jax', 'torch'} & set(sys.modules)))"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0


def test_a_missing_library_names_its_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "jax", None)
    with pytest.raises(sqpkit.MissingExtra, match=r"sqpkit\[jax\]"):
        from_jax.constraint(lambda x: x)


def cut(library, x):
    return x.detach() if library.adapter is from_torch else pytest.importorskip("jax").lax.stop_gradient(x)


@pytest.mark.parametrize("sparsity", [None, np.eye(2)])
def test_a_detached_row_of_a_constraint_is_named(library, sparsity):
    rows = library.adapter.constraint(lambda x: [x[0] - 1, cut(library, x)[1] - 1], sparsity=sparsity)
    with pytest.raises(sqpkit.ProblemError, match=r"row 1 of the constraint .* detached"):
        sqpkit.minimize(lambda x: x @ x, [3.0, 2.0], constraints=rows)


def test_a_detached_loss_does_not_pass_for_solved(library):
    loss = library.adapter.finite_sum(lambda x, row: ((cut(library, x) - row) ** 2).sum(), data=FEATURES)
    with pytest.raises(sqpkit.ProblemError, match=r"the loss .* detached"):
        sqpkit.minimize(loss, X)


def test_a_derivative_that_is_rightly_zero_is_no_error(library):
    where = library.xp.where
    kink = lambda x: where(x[0] > 0, x[0], 0.0) + where(x[0] < 0, 2 * x[0], 0.0)  # noqa: E731
    rows = library.adapter.constraint(lambda x: [x @ x, x[0] ** 3, kink(x), where(x[1] > 1, x[1], 1.0)])
    np.testing.assert_array_equal(rows.jac(np.zeros(2)), np.zeros((4, 2)))


@pytest.mark.parametrize(("layer", "arguments"), [("Dropout", ()), ("BatchNorm1d", (4,))])
def test_a_module_in_training_mode_is_named(layer, arguments):
    module = getattr(pytest.importorskip("torch").nn, layer)(*arguments).double()
    loss = from_torch.finite_sum(lambda x, row: (module((x - row)[None]) ** 2).sum(), data=FEATURES)
    limit = lambda: from_torch.constraint(lambda x: module(x[None]).sum())  # noqa: E731
    for call in (lambda: sqpkit.minimize(loss, X), lambda: sqpkit.minimize(np.sum, X, constraints=limit())):
        with pytest.raises(sqpkit.ProblemError, match=rf"{layer} is in training mode.*\.eval\(\)"):
            call()
    module.eval()
    assert sqpkit.minimize(loss, X, constraints=limit()).success


def test_leaving_pytorch_inside_a_loss_is_explained():
    pytest.importorskip("torch")
    loss = from_torch.finite_sum(lambda x, row: x.sum() * (x @ row).item(), data=FEATURES)
    with pytest.raises(sqpkit.ProblemError, match="detaches the graph"):
        sqpkit.minimize(loss, X)
