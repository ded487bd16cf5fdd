"""Demodulation, and the removal of the range migration that a Doppler causes."""

from jaxtyping import Complex64, Float64
from torch import Tensor

from torchleo.core.batch import is_shared
from torchleo.core.fused.switch import fused_passes
from torchleo.receiver.demodulation import Demodulator, input_scale
from torchleo.signal.frames import Frames
from torchleo.signal.ramps import ramp_tables, table_width


class Straightener:
    """Equations (13) and (14): a path with this Doppler then has the same delay in every symbol.

    Its carrier's phase stands still too, unless `keep_carrier`. The result is multiplied by `scale`.
    """

    def __init__(self, frames: Frames, doppler: Float64[Tensor, " frames"], keep_carrier: bool) -> None:
        numerology, self.scale = frames.setup.numerology, input_scale(frames)
        count, advance = numerology.subcarriers, -doppler[:, None] * numerology.symbol_times(frames.device)
        self._slope = numerology.subcarrier_spacing_hz * advance
        self._offset = advance * (0.0 if keep_carrier else numerology.carrier_hz)
        self._tables = None
        if fused_passes(frames.samples.numel(), frames.samples, frames.pilots) is None:
            self._tables = ramp_tables(self._slope, count, table_width(count), offset=self._offset)
            if is_shared(frames.pilots):
                # The same pilots as a view of their conjugates, which would otherwise be worked out for every frame.
                frames = frames.replace(pilots=frames.pilots[:1].conj_physical().conj())
        self._demodulate = Demodulator(frames, self.scale, doppler)

    def __call__(self, at: slice) -> Complex64[Tensor, "frames symbols subcarriers"]:
        """Of some of the frames."""
        if self._tables is None:
            return self._demodulate.aligned(at, slice(None), self._slope[at], self._offset[at])
        spectrum, (coarse, fine) = self._demodulate(at), (table[at] for table in self._tables)
        blocks, rest = divmod(spectrum.shape[-1], width := fine.shape[-1])
        # One factor of the ramp after the other is faster than their product.
        whole = spectrum[..., : blocks * width].unflatten(-1, (blocks, width))
        whole.mul_(coarse[..., :blocks, None]).mul_(fine[..., None, :])
        if rest:
            spectrum[..., -rest:].mul_(coarse[..., -1:] * fine[..., :rest])
        return spectrum
