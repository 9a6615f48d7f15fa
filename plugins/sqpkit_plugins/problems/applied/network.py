"""A classifier of digits with one hidden layer."""

import math

import numpy as np

import sqpkit
from sqpkit.plugin import Array
from sqpkit_plugins.problems.applied import data
from sqpkit_plugins.problems.applied.forms import Rows, with_mean

_PIXELS, _HIDDEN, _CLASSES = 64, 32, 10
_FIRST, _SECOND = (_PIXELS + 1) * _HIDDEN, (_HIDDEN + 1) * _CLASSES
_SQUARED_NORM = 60.0


def digits() -> sqpkit.Problem:
    """The cross-entropy of a 64-32-10 tanh network. The functions return batch means.

    Each layer's squared norm, biases included, is fixed at 60. The start is random, with those norms.
    """
    from scipy.optimize import NonlinearConstraint

    pixels, labels = data.digits()
    rows = pixels / 16, labels
    layers = np.repeat(np.eye(2), [_FIRST, _SECOND], axis=1)
    start = np.random.default_rng(0).standard_normal(_FIRST + _SECOND)
    start *= math.sqrt(_SQUARED_NORM) / np.sqrt(layers @ start**2 @ layers)
    norms = NonlinearConstraint(
        lambda x: layers @ x**2, _SQUARED_NORM, _SQUARED_NORM, jac=lambda x: 2 * layers * x
    )
    return with_mean(
        sqpkit.FiniteSum(_loss, _gradient, data=rows),
        lambda x: _loss(x, rows),
        lambda x: _gradient(x, rows),
        start,
        constraints=norms,
    )


def _forward(x: Array, images: Array) -> tuple[Array, Array, Array]:
    """The second layer's weights, the hidden units and the log-probabilities. Biases are the last rows."""
    first, second = x[:_FIRST].reshape(-1, _HIDDEN), x[_FIRST:].reshape(-1, _CLASSES)
    hidden = np.tanh(images @ first[:-1] + first[-1])
    scores = hidden @ second[:-1] + second[-1]
    scores -= scores.max(axis=1, keepdims=True)
    return second[:-1], hidden, scores - np.log(np.exp(scores).sum(axis=1, keepdims=True))


def _loss(x: Array, rows: Rows) -> float:
    images, labels = rows
    return -float(_forward(x, images)[2][np.arange(len(labels)), labels].mean())


def _gradient(x: Array, rows: Rows) -> Array:
    images, labels = rows
    weights, hidden, logs = _forward(x, images)
    outer = np.exp(logs)
    outer[np.arange(len(labels)), labels] -= 1
    inner = outer @ weights.T * (1 - hidden**2)
    parts = images.T @ inner, inner.sum(axis=0), hidden.T @ outer, outer.sum(axis=0)
    return np.concatenate([part.ravel() for part in parts]) / len(labels)
