"""What a run with sampled constraints hands to one that resumes it."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from sqpkit.plugin import Array
from sqpkit_plugins.estimation.joint.record import Joint, Secant


def remembered(joint: Joint, batch: float) -> dict[str, Array]:
    """The tracks' means and sizes, the secants, and the evaluations of a batch."""
    assert joint.x is not None
    memory = {"joint-x": joint.x, "joint-batch": np.array([batch])}
    for index, track in enumerate(joint.tracks):
        for name, running in (("values", track.values), ("gradients", track.gradients)):
            memory[f"{name}-{index}"] = np.column_stack([running.size, running.mean]).ravel()
    parts = zip(Secant._fields, zip(*joint.secants, strict=True), strict=False)
    return memory | {f"secant-{name}": np.array(part) for name, part in parts}


def recall(joint: Joint, x: Array, memory: Mapping[str, Array]) -> float:
    """Restore them, if they fit this problem. Returns the batch, or 0 if they do not."""
    means = {
        f"{name}-{index}": running
        for index, track in enumerate(joint.tracks)
        for name, running in (("values", track.values), ("gradients", track.gradients))
    }
    if not np.array_equal(memory.get("joint-x", ()), x) or f"values-{len(joint.tracks)}" in memory:
        return 0.0
    if any(key not in memory or memory[key].size != r.size.size + r.mean.size for key, r in means.items()):
        return 0.0
    for key, running in means.items():
        table = memory[key].reshape(len(running.size), 1 + running.mean.shape[1])
        running.size, running.mean = table[:, 0].copy(), table[:, 1:].copy()
    joint.secants.extend(map(Secant, *(memory.get(f"secant-{name}", ()) for name in Secant._fields)))
    return float(memory["joint-batch"][0])
