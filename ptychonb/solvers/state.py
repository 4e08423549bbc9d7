"""All that a run needs to go on, which is what a checkpoint saves."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..model.estimate import Estimate

LAST_STEP = 1 / 8
"""The smallest step of a run. Smaller ones take out too little more noise to pay for their passes."""
LEAST_GAIN = 1e-3
"""A change of the loss that is more than rounding and the order of the frames."""
MOST_MOMENTUM = 0.9
"""The usual limit on the momentum. More overshoots for longer than it gains."""
LARGE_SCAN = 2**23
"""The readings from which a scan is large, and passes are saved.

A pass over fewer takes under 0.1 s, which even the last few percent of the image are worth.
"""
LARGE_OBJECT = 2**23
"""The pixels of a large object. A copy of a smaller one takes less memory than a third of the imports."""
NO_LOSS_YET = 1e300
"""Worse than any loss, and unlike infinity valid in JSON."""


@dataclass(frozen=True)
class NoiseSpectrum:
    """How the readings' noise enters the image."""

    variance: float
    """The variance of a reading's square root."""
    offset: float
    """The Poisson rule's offset. Zero for the loss of amplitudes."""
    transfer: list[list[list[float]]]
    """For each ring, the loss's 2 x 2 curvature in amplitude and phase, over the illumination."""
    error: float = 0.0
    """The share of the image's variance that noise leaves uncertain, at best."""
    overlap: float = 4.0
    """How many frames light a typical point."""
    is_pedestal: bool = False
    """Whether the Poisson rule takes the background for one."""


@dataclass
class Schedule:
    """Where refinement stands, in plain numbers."""

    step: float = 1.0
    recent: list[float] = field(default_factory=list)
    """The losses since the step last changed."""
    last_step: float = LAST_STEP
    """The run ends when the step falls below this."""
    passes: int = 0
    """The passes of refinement so far, without those of the start."""
    streak: int = 0
    """For how many passes the loss has fallen."""
    last_loss: float = NO_LOSS_YET
    first_loss: float = NO_LOSS_YET
    """The start's loss, if the first step is on trial."""
    safe_loss: float = NO_LOSS_YET
    """The lowest loss so far: that of `State.safe`, which `safe_misfit` belongs to as well."""
    safe_misfit: float = NO_LOSS_YET
    probe_norm: float = 0.0
    """The norm that the probe is held to."""
    changes: list[list[float]] = field(default_factory=list)
    """The changes of the image's coarse phase in the last few passes: see `drift`."""
    distortions: list[list[float]] = field(default_factory=list)
    """The distortions of the scan in those passes."""
    purities: list[float] = field(default_factory=list)
    """The purity of a probe with several modes, before those passes and after each."""
    variance: float = 1.0
    """The object's variance over its mean intensity, after the last pass."""
    earlier_variances: list[float] = field(default_factory=list)
    """That variance after the few passes before the last."""
    next_look: int = 0
    """The first pass after which the noise may be measured."""
    is_noisy: bool = False
    """Whether the frames are known to be mostly noise, so that the run will end with regularised passes."""
    is_explained: bool = False
    """Whether a thick crystal has been seen to explain the frames, so that little is left to find."""
    offset: float = 0.0
    """The Poisson rule's offset, once the engine has gone over to that rule unasked. Zero until then."""
    noise: NoiseSpectrum | None = None
    """The readings' noise, once it has been measured."""
    regularised: int | None = None
    """How many passes have been regularised, if the run has gone over to that."""
    shares: int = 1
    """How many shares of the frames the first regularised pass has."""

    @property
    def momentum(self) -> float:
        """Nesterov's momentum for the next pass."""
        return min(max(self.streak - 1, 0) / (self.streak + 2), MOST_MOMENTUM)

    @property
    def has_gained(self) -> bool:
        """Whether the loss has fallen below the start's. Until then, the first step is on trial."""
        return self.safe_loss < (1 - LEAST_GAIN) * self.first_loss

    def as_dict(self) -> dict[str, Any]:
        """A copy of the fields, for JSON.

        `dataclasses.asdict` would take a millisecond, to copy each number.
        """
        values = {name: value[:] if isinstance(value, list) else value for name, value in vars(self).items()}
        return values | {"noise": self.noise and vars(self.noise).copy()}

    def forget_losses(self) -> None:
        """Drop the losses so far when the rule changes, for they compare with none to come."""
        self.first_loss = self.safe_loss = self.last_loss = NO_LOSS_YET
        self.recent = []

    def stalled(self, patience: int, worthwhile: float) -> bool:
        """Whether the last `patience` passes together gained less than this share of the loss."""
        return len(self.recent) > patience and self.recent[-1] > (1 - worthwhile) * self.recent[-1 - patience]


@dataclass
class State:
    estimate: Estimate
    schedule: Schedule = field(default_factory=Schedule)
    misfits: list[float] = field(default_factory=list)
    """The misfit of every pass so far, those of the start included."""
    previous: Estimate | None = None
    """The estimate before the last pass, for momentum."""
    safe: Estimate | None = None
    """The estimate to go back to when a pass diverges."""
    rng: np.random.Generator = field(default_factory=lambda: np.random.default_rng(0))
    is_started: bool = False
    """Whether the spectral start is over."""
    axes: np.ndarray = field(default_factory=lambda: np.eye(2))
    """The 2 x 2 matrix that was applied to the scan's positions."""
    initial_positions_px: np.ndarray = field(default_factory=lambda: np.zeros((0, 2)))
    frame_errors: np.ndarray | None = None
    """(N,) each frame's error in the last pass that stood. None after resuming, until the next pass."""
    given_probe: np.ndarray | None = None
    """The user's probe, kept throughout refinement to tell a raster's pattern from a true lattice."""

    @property
    def is_large(self) -> bool:
        """Whether the scan is so large that passes are to be saved."""
        return len(self.estimate.positions_px) * self.estimate.probe[0].size >= LARGE_SCAN


def is_cramped(estimate: Estimate) -> bool:
    """Whether the object is so large that its copies are to be saved."""
    return estimate.object.size > LARGE_OBJECT
