"""What the simulator gives: frames for the estimators, and apart from them the truth."""

import dataclasses

from jaxtyping import Complex, Complex128, Float64
from torch import Tensor

from torchleo.core.batch import Batch
from torchleo.signal.setup import Setup


@dataclasses.dataclass(frozen=True, eq=False)
class Frames(Batch):
    """Time-domain samples without cyclic prefixes, and what the receiver knows about them."""

    samples: Complex[Tensor, "frames symbols subcarriers"]
    pilots: Complex[Tensor, "frames symbols subcarriers"]
    setup: Setup


@dataclasses.dataclass(frozen=True, eq=False)
class Paths(Batch):
    """The direct path, the RIS path, then any echoes."""

    delay: Float64[Tensor, "frames paths"]
    """τ in seconds at the first sample, clock bias included."""
    doppler: Float64[Tensor, "frames paths"]
    """ν, the relative frequency shift, CFO included."""
    gain: Complex128[Tensor, "frames paths symbols"]
    """α·g[l]."""
    drift: Float64[Tensor, "frames symbols"] | None = None
    """Metres added to every path, beyond what the Dopplers explain."""
    doppler_spread: float = float("inf")
    """No two Dopplers of a frame differ by more. It is a plain number, so the host can choose a method by it."""

    def delay_at(self, time: float) -> Float64[Tensor, "frames paths"]:
        """τ this many seconds after the first sample, without the drift."""
        return self.delay - self.doppler * time


@dataclasses.dataclass(frozen=True, eq=False)
class Truth(Batch):
    """The answers. No estimator is handed one. A file may lack any but the position."""

    position: Float64[Tensor, "frames 3"]
    """In metres; for a moving user, at the middle of the frame."""
    clock_bias: Float64[Tensor, " frames"] | None = None
    cfo: Float64[Tensor, " frames"] | None = None
    gains: Complex128[Tensor, "frames 2"] | None = None
    """α of the direct path, and of the path through one RIS element."""
    noise_variance: Float64[Tensor, " frames"] | None = None
    velocity: Float64[Tensor, "frames 3"] | None = None
    snr_db: Float64[Tensor, " frames"] | None = None
    """The whole frame's signal energy over the noise variance of one sample, before any real-world effect."""
    paths: Paths | None = None
    """Everything that reached the receiver. Files do not keep it."""
