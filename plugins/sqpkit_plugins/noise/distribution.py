"""Any SciPy distribution as a noise law."""

import difflib
import functools
import math
import warnings
from collections.abc import Callable
from typing import Any

import attrs
import numpy as np

import sqpkit
from sqpkit.plugin import Array, NoiseLaw, option
from sqpkit_plugins.noise.tables import MeanTable, Shape

Mean = Callable[[np.random.Generator, int, Shape], Array]

_LATTICE_REACH = 2000
# Families of infinite support whose sums stay in the family: (rng, n, shape, parameters) -> a sum of n draws.
_SUMS: dict[str, Callable[..., Any]] = {
    "norm": lambda rng, n, shape: rng.normal(0.0, math.sqrt(n), shape),
    "cauchy": lambda rng, n, shape: n * rng.standard_cauchy(shape),
    "expon": lambda rng, n, shape: rng.standard_gamma(n, shape),
    "gamma": lambda rng, n, shape, a: rng.standard_gamma(n * a, shape),
    "chi2": lambda rng, n, shape, df: rng.chisquare(n * df, shape),
    "laplace": lambda rng, n, shape: rng.standard_gamma(n, shape) - rng.standard_gamma(n, shape),
    "poisson": lambda rng, n, shape, mu: rng.poisson(n * mu, shape),
}


@attrs.define
class SciPyLaw(NoiseLaw):
    """Noise from any univariate distribution of scipy.stats."""

    name = "scipy"

    distribution: Any = option("norm", "A name in scipy.stats or, in Python, a frozen distribution.")
    parameters: dict[str, float] = option({}, "A named distribution's shape parameters, loc and scale.")
    centre: bool = option(True, "Subtract the mean, where there is one, so that the noise is unbiased.")

    def __attrs_post_init__(self) -> None:
        frozen = self._law().frozen  # Bad options fail at assembly, not at the first draw.
        if _is_named(frozen.dist):
            # As a name and numbers, the law can be stored with a study, and equal laws share one table.
            self.distribution = frozen.dist.name
            self.parameters = {key: float(value) for key, value in _parameters(frozen).items()}

    def draw(self, rng: np.random.Generator, shape: Shape) -> Array:
        return self._law().draw(rng, shape)

    def mean(self, rng: np.random.Generator, size: int, shape: Shape) -> Array:
        shortcut = self._law().shortcut
        return shortcut(rng, size, shape) if shortcut else super().mean(rng, size, shape)

    def _law(self) -> "_Law":
        try:
            return _law(self.distribution, tuple(self.parameters.items()), self.centre)
        except TypeError as error:
            raise sqpkit.ConfigError(
                f"noise law 'scipy': {self.distribution!r} with parameters {self.parameters!r} is not a "
                f"distribution with one number for each parameter ({error})"
            ) from error


class _Law:
    """A checked distribution, and the fastest way to draw its means."""

    def __init__(self, frozen: Any, centre: bool) -> None:
        self.frozen = frozen
        mean = float(frozen.mean())
        self.expectation = mean if math.isfinite(mean) else None
        self.offset = (self.expectation or 0.0) if centre else 0.0

    def draw(self, rng: np.random.Generator, shape: Shape) -> Array:
        return self.frozen.rvs(size=shape, random_state=rng) - self.offset

    @functools.cached_property
    def shortcut(self) -> Mean | None:
        from scipy import stats

        family = self.frozen.dist
        if family.name in _SUMS and _is_named(family):
            return self._exact()
        if isinstance(family, stats.rv_discrete):
            return self._lattice()
        # Where a family has no quantile function, SciPy runs a slow search that fails in the tails.
        own = (cls for cls in type(family).__mro__ if cls is not stats.rv_continuous)
        return self._tabulated() if any("_ppf" in vars(cls) for cls in own) else None

    def _exact(self) -> Mean:
        frozen = self.frozen
        given = _parameters(frozen)
        shift, scale = given.pop("loc", 0.0) - self.offset, given.pop("scale", 1.0)
        total = _SUMS[frozen.dist.name]
        return lambda rng, size, shape: total(rng, size, shape, **given) * (scale / size) + shift

    def _lattice(self) -> Mean | None:
        """Count how often each value comes up, if a few thousand integer steps hold all the probability."""
        values = self.frozen.median() + np.arange(-_LATTICE_REACH, _LATTICE_REACH + 1)
        mass = self.frozen.pmf(values)
        if not abs(mass.sum() - 1) < 1e-12:
            return None
        order = np.argsort(mass)[np.count_nonzero(mass < 1e-20) :]  # The likeliest value takes the rounding.
        values, mass = values[order] - self.offset, mass[order] / mass.sum()
        return lambda rng, size, shape: rng.multinomial(size, mass, shape) @ values / size

    def _tabulated(self) -> Mean:
        from scipy.special import ndtr

        frozen = self.frozen
        middle = float(frozen.median()) if self.expectation is None else self.expectation

        def quantile(scores: Array) -> Array:
            tail, low = ndtr(-np.abs(scores)), scores < 0
            with warnings.catch_warnings(action="ignore"):  # The table drops what SciPy cannot compute.
                return np.concatenate([frozen.ppf(tail[low]), frozen.isf(tail[~low])]) - middle

        def draw(rng: np.random.Generator, shape: Shape) -> Array:
            return frozen.rvs(size=shape, random_state=rng) - middle

        # A law with separate peaks keeps them over many draws, and SciPy's cost is mostly per call.
        table = MeanTable(quantile, centred=self.expectation is not None, direct=128)
        return lambda rng, size, shape: table.mean(draw, rng, size, shape) + (middle - self.offset)


@functools.lru_cache(maxsize=32)
def _law(distribution: Any, parameters: tuple[tuple[str, float], ...], centre: bool) -> _Law:
    from scipy import stats

    kinds = stats.rv_continuous, stats.rv_discrete
    if isinstance(distribution, str):
        names = [name for name, value in vars(stats).items() if isinstance(value, kinds)]
        spelling = distribution.lower().replace("-", "_")
        if spelling not in names:
            nearest = ", ".join(difflib.get_close_matches(spelling, names, cutoff=0))
            raise _error(f"scipy.stats has no distribution {distribution!r}; the nearest names are {nearest}")
        distribution = getattr(stats, spelling)
    if isinstance(distribution, kinds):
        try:
            distribution = distribution(**dict(parameters))
        except TypeError:
            takes = ", ".join(_parameter_names(distribution))
            raise _error(
                f"{distribution.name} takes the parameters {takes}, but got {dict(parameters)}"
            ) from None
    elif not isinstance(getattr(distribution, "dist", None), kinds):
        raise _error(f"give a name such as 't' or a frozen distribution such as t(3), not {distribution!r}")
    elif parameters:
        raise _error("a frozen distribution has its parameters already; leave out 'parameters'")
    support = np.array(distribution.support(), dtype=float)
    if support.shape != (2,) or np.isnan(support).any():
        given = _parameters(distribution)
        raise _error(f"{given} are not valid parameters of one {distribution.dist.name} distribution")
    return _Law(distribution, centre)


def _is_named(family: Any) -> bool:
    """Whether this is the family that scipy.stats offers under its name, and not a user's own."""
    from scipy import stats

    return type(family) is type(getattr(stats, family.name, None))


def _parameters(frozen: Any) -> dict[str, Any]:
    return dict(zip(_parameter_names(frozen.dist), frozen.args, strict=False)) | frozen.kwds


def _parameter_names(family: Any) -> list[str]:
    shapes = (family.shapes or "").replace(",", " ").split()
    return [*shapes, "loc", "scale"] if hasattr(family, "pdf") else [*shapes, "loc"]


def _error(cause: str) -> sqpkit.ConfigError:
    return sqpkit.ConfigError(f"noise law 'scipy': {cause}")
