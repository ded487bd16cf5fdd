"""What the simulator gives: frames for the estimators, and apart from them the truth."""

import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar

import torch
from jaxtyping import Complex, Complex128, Float64
from torch import Tensor

from torchleo.core.batch import Batch, compact, is_complex
from torchleo.core.errors import InputError
from torchleo.signal.grid import ResourceGrid
from torchleo.signal.setup import Setup


@dataclasses.dataclass(frozen=True, eq=False)
class Frames(Batch):
    """A batch of received OFDM frames, and what the receiver knows about them.

    `simulate` and `load_frames` make them. Index them to choose frames, and move them with `to(device)`.
    """

    samples: Complex[Tensor, "frames symbols subcarriers"]
    """Time-domain baseband samples without cyclic prefixes, [frames, symbols, subcarriers], in any unit.

    Their 0 Hz is the radio frequency `setup.numerology.rf_hz`.
    """
    pilots: Complex[Tensor, "frames symbols subcarriers"]
    """What was sent, [frames, symbols, subcarriers], lowest subcarrier first. 0 is an unused cell."""
    setup: Setup
    """What the receiver knows of the radio, the transmitter and the surfaces, with its prior and search limits."""

    _TENSORS: ClassVar = {
        "samples": (("symbols", "subcarriers"), torch.complex64),
        "pilots": (("symbols", "subcarriers"), torch.complex64),
    }

    def check(self) -> None:
        """Raise `InputError` if the shapes of the fields do not fit each other, as may happen after `replace`."""
        self.check_shapes(
            len(self), symbols=self.setup.numerology.symbols, subcarriers=self.setup.numerology.subcarriers
        )
        self.setup.check(len(self))

    @property
    def grid(self) -> ResourceGrid:
        """Which cells hold pilots, and in what pattern. It is worked out on the CPU, once for each set of pilots."""
        grid = self._known_grid()
        if grid is None:
            grid = ResourceGrid.of(compact(self.pilots).detach().cpu().resolve_conj().numpy())
            self.with_grid(grid)
        return grid

    def with_grid(self, grid: ResourceGrid | None) -> "Frames":
        """Store a `grid` that is already known, so that the pilots need not leave the GPU. Returns these frames."""
        self.__dict__["_grid"] = grid, self._pilots_version()
        return self

    def replace(self, **changes: Any) -> "Frames":
        """A copy with some fields changed.

        A tensor may be given as any array or list, and without its frame axis if all frames share it.
        """
        if "samples" in changes and not is_complex(changes["samples"]):
            raise InputError("samples holds real numbers, and must hold complex baseband values")
        return super().replace(**changes).with_grid(None if "pilots" in changes else self._known_grid())

    def _map(self, function: Callable[[Tensor], Tensor]) -> "Frames":
        return super()._map(function).with_grid(self._known_grid())

    def _known_grid(self) -> ResourceGrid | None:
        grid, version = self.__dict__.get("_grid", (None, None))
        return grid if version == self._pilots_version() else None

    def _pilots_version(self) -> int:
        """Torch counts the changes that are made to a tensor in place."""
        return 0 if self.pilots.is_inference() else self.pilots._version


@dataclasses.dataclass(frozen=True, eq=False)
class Paths(Batch):
    """The propagation paths of each frame: the direct path, the path through each RIS, then any echoes."""

    delay: Float64[Tensor, "frames paths"]
    """τ in seconds at the first sample, clock bias included."""
    doppler: Float64[Tensor, "frames paths"]
    """ν, the relative frequency shift, CFO included."""
    gain: Complex128[Tensor, "frames paths symbols"]
    """α·g[l], the complex amplitude in each symbol, in the unit of the samples."""
    drift: Float64[Tensor, "frames symbols"] | None = None
    """Metres that the curved orbit adds to every path, beyond what the Dopplers explain."""
    doppler_spread: float = float("inf")
    """No two Dopplers of a frame differ by more. It is a plain number, so the host can choose a method by it."""

    def delay_at(self, time: float) -> Float64[Tensor, "frames paths"]:
        """τ this many seconds after the first sample, without the drift."""
        return self.delay - self.doppler * time


@dataclasses.dataclass(frozen=True, eq=False)
class Truth(Batch):
    """The true values behind each frame, which no estimator sees. A file may lack any but the position."""

    position: Float64[Tensor, "frames 3"]
    """The user's position in metres, [frames, 3]. For a moving user it is that at the middle of the frame."""
    clock_bias: Float64[Tensor, " frames"] | None = None
    """Seconds by which the receiver's clock lengthens every delay, [frames]."""
    cfo: Float64[Tensor, " frames"] | None = None
    """The carrier frequency offset (CFO) as a fraction of the carrier, [frames]. 1e-6 is 1 ppm."""
    gains: Complex128[Tensor, "frames paths"] | None = None
    """The paths' complex gains in the unit of the samples, [frames, 1 + surfaces].

    The direct path comes first, then the path through one element of each surface.
    """
    noise_variance: Float64[Tensor, " frames"] | None = None
    """The noise variance of one complex sample, [frames]."""
    velocity: Float64[Tensor, "frames 3"] | None = None
    """The user's velocity in m/s, [frames, 3], or None for a user who stands still."""
    snr_db: Float64[Tensor, " frames"] | None = None
    """The SNR as `simulate` defines it, [frames], before any real-world effect."""
    paths: Paths | None = None
    """The `delay`, `doppler` and `gain` of every path, echoes included. Files do not keep them."""

    _TENSORS: ClassVar = {
        "position": ((3,), torch.float64),
        "clock_bias": ((), torch.float64),
        "cfo": ((), torch.float64),
        "gains": (("paths",), torch.complex128),
        "noise_variance": ((), torch.float64),
        "velocity": ((3,), torch.float64),
        "snr_db": ((), torch.float64),
    }
