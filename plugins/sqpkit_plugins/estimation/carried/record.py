"""What the oracle has learnt, as the other parts of `auto` see it."""

from __future__ import annotations

from sqpkit.plugin import Curvature
from sqpkit_plugins.estimation.carried.curvature import CurvaturePrior
from sqpkit_plugins.estimation.carried.noise import Groups
from sqpkit_plugins.estimation.outliers import Outliers
from sqpkit_plugins.estimation.tails import Tails


class Learnt:
    """Shared through ``state.record``. Under an oracle that carries no estimate, it stays as it starts."""

    def __init__(self) -> None:
        self.offered: CurvaturePrior | None = None
        """What the oracle's samples show of the Hessian."""
        self.paired = False
        """Whether one batch can be evaluated at both ends of a step."""
        self.wants_secants = False
        """From the Hessian strategy: the noise is independent, and too loud to difference a Hessian."""
        self.batch: int | None = None
        """The samples that an iteration draws at present."""
        self.gain = 1.0
        """Their weight in the latest estimate: the share of what was known that is now out of date."""
        self.gap: float | None = None
        """How far the last iterate's objective is expected to lie above the model's true minimum."""
        self.hessian: Curvature | None = None
        """From the Hessian strategy: the objective's own Hessian here, where it samples one."""
        self.tails: Tails | None = None
        """Once the oracle has judged them."""
        self.outliers: Outliers | None = None
        """Those that the oracle's batches have held."""
        self.spare: list[Groups] = []
        """Samples that others drew at the iterate, which the oracle has yet to take."""

    @property
    def prior(self) -> CurvaturePrior | None:
        """`offered`, where the oracle measures the secants that it needs."""
        return self.offered if self.paired or self.wants_secants else None
