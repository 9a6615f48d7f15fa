"""What the adapters need of a library for automatic differentiation, and the two that give it."""

from __future__ import annotations

import contextlib
import re
import traceback
from abc import ABC, abstractmethod
from collections.abc import Callable
from types import ModuleType
from typing import Any

import numpy as np

from sqpkit.errors import ProblemError, require
from sqpkit.linalg.arrays import Array, is_sparse
from sqpkit.problem.objective.containers import each

Function = Callable[..., Any]

_TRAINING = "random operation|with_noise|batch norm|when training|mutate a captured tensor"
_DETACHED = r"\.item\(\)|accessing `data`|access data pointer|call numpy\(\)"


class Library(ABC):
    """Function transforms, and the way between NumPy's arrays and the library's."""

    block_sizes: tuple[int, ...] = ()
    """The only batch sizes to call with, ascending, if each new size costs a compilation."""

    @property
    @abstractmethod
    def transforms(self) -> ModuleType:
        """A module with JAX's ``grad``, ``jacrev``, ``jvp``, ``vjp`` and ``vmap``."""

    @abstractmethod
    def as_array(self, output: Any) -> Any:
        """One array from a function's output, which may be a list of scalars or vectors."""

    @abstractmethod
    def compiled(self, function: Function) -> Callable[..., Array]:
        """The function on NumPy arrays, computed in float64."""


class Jax(Library):
    block_sizes = (8, 128, 2048)

    @property
    def transforms(self) -> ModuleType:
        return require("jax", extra="jax")

    def as_array(self, output: Any) -> Any:
        numpy = self.transforms.numpy
        return numpy.hstack(output) if isinstance(output, list | tuple) else numpy.asarray(output)

    def compiled(self, function: Function) -> Callable[..., Array]:
        jitted = self.transforms.jit(function)

        def call(*arguments: Any) -> Array:
            jax = self.transforms
            # The switch holds for this thread and this block alone. Before JAX 0.8 it was experimental.
            home = jax if hasattr(jax, "enable_x64") else require("jax.experimental", extra="jax")
            with home.enable_x64(True):
                return np.asarray(jitted(*each(arguments, widened)))

        return call


class Torch(Library):
    @property
    def transforms(self) -> ModuleType:
        return require("torch.func", extra="torch")

    def as_array(self, output: Any) -> Any:
        torch = require("torch", extra="torch")
        return torch.hstack(list(output)) if isinstance(output, list | tuple) else torch.as_tensor(output)

    def compiled(self, function: Function) -> Callable[..., Array]:
        def call(*arguments: Any) -> Array:
            torch = require("torch", extra="torch")

            def tensor(table: Any) -> Any:
                array = widened(table)
                # Tensors can be neither read-only nor strided backwards.
                return (
                    torch.from_numpy(np.require(array, requirements=["C", "W"]))
                    if _is_array(array)
                    else array
                )

            try:
                # The transforms differentiate all the same; no graph is kept for a model's own parameters.
                with torch.no_grad():
                    return as_numpy(function(*each(arguments, tensor)))
            except (RuntimeError, ValueError) as error:
                if cause := _cause(error, torch):
                    raise ProblemError(cause) from error
                if "double" in str(error).lower():
                    error.add_note(
                        "sqpkit passes float64 tensors: call .double() on the modules and tensors you use."
                    )
                raise

        return call


def _cause(error: Exception, torch: ModuleType) -> str | None:
    """What a user did to get this error from inside PyTorch's transforms, where that is known."""
    if re.search(_TRAINING, str(error), re.IGNORECASE):
        owners = (frame.f_locals.get("self") for frame, _ in traceback.walk_tb(error.__traceback__))
        modules = [owner for owner in owners if isinstance(owner, torch.nn.Module)]
        if modules and modules[-1].training:
            return (
                f"the PyTorch module {type(modules[-1]).__name__} is in training mode, in which it draws "
                "random numbers or updates its statistics. Call .eval() on the model first"
            )
    if re.search(_DETACHED, str(error)):
        return (
            "the function takes a tensor's numbers out of PyTorch, which detaches the graph. Do not use "
            ".item(), .numpy(), float() or torch.tensor([...]) on what depends on x; join results with "
            "torch.stack"
        )
    return None


def as_numpy(table: Any) -> Any:
    """A tensor, a JAX array, a pandas object or a list as a NumPy array, without a copy where possible."""
    if is_sparse(table):
        raise ProblemError("the JAX and PyTorch adapters take dense data; convert it with .toarray()")
    with contextlib.suppress(AttributeError):
        table = table.detach().cpu().numpy()
    return np.asarray(table)


def widened(table: Any) -> Any:
    """An array with its floats in float64. Integers stay, as they may be indices; other objects pass."""
    if not _is_array(table):
        return table
    array = as_numpy(table)
    return array.astype(float, copy=False) if array.dtype.kind == "f" else array


def check_precision(output: Any, what: str) -> None:
    """Refuse an output that has lost the precision of its input."""
    if "float64" not in str(output.dtype):
        raise ProblemError(
            f"{what} returned {output.dtype} for a float64 input; create its arrays with the dtype of x"
        )


def _is_array(value: Any) -> bool:
    return hasattr(value, "shape")
