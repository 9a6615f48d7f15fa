import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize
from sklearn.datasets import load_wine

import sqpkit


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.integers(0, 10**6), st.floats(0.05, 20))
def test_the_step_minimises_the_cubic_model(seed, radius):
    rng = np.random.default_rng(seed)
    half, slope = rng.normal(size=(3, 3)), rng.normal(size=3)
    matrix = half + half.T
    method = {"step": "cubic", "hessian": "oracle", "acceptance": "always"}
    method["radius"] = {"name": "stationarity", "largest": radius}
    seen = []
    sqpkit.minimize(
        lambda x: slope @ x + x @ matrix @ x / 2,
        np.zeros(3),
        jac=lambda x: slope + matrix @ x,
        hess=lambda x: matrix,
        method=method,
        max_iter=1,
        callback=lambda state: seen.append(state.x),
    )

    def model(t):
        return slope @ t + t @ matrix @ t / 2 + np.linalg.norm(t) ** 3 / (3 * radius)

    best = min(optimize.minimize(model, radius * rng.normal(size=3)).fun for _ in range(6))
    assert model(seen[0]) <= best + 1e-6 * abs(best)


@pytest.mark.parametrize("acceptance", ["relaxed-ratio", "non-monotone", "measured-ratio"])
def test_every_ratio_test_takes_it_to_the_first_principal_component(acceptance):
    rows = load_wine().data
    rows = (rows - rows.mean(axis=0)) / rows.std(axis=0)
    axes = np.linalg.eigh(rows.T @ rows)[1]
    variance = sqpkit.FiniteSum(
        lambda w, b: -((b @ w) ** 2),
        lambda w, b: -2 * (b @ w)[:, None] * b,
        lambda w, b: -2 * b.T @ b / len(b),
        data=rows,
    )
    method = {"preset": "tr-ssqp", "step": "cubic", "hessian": "oracle", "radius": "ratio"}
    method |= {"acceptance": acceptance, "oracle": {"sample_size": "fixed"}}
    sphere = {"type": "eq", "fun": lambda w: w @ w - 1}
    # The start is the second component: a saddle.
    result = sqpkit.minimize(variance, axes[:, -2], constraints=sphere, method=method, tol=1e-6, seed=0)
    assert result.success and abs(result.x @ axes[:, -1]) == pytest.approx(1, abs=1e-6)
