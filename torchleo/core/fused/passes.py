"""The kernels, called with tensors. They check no index, so the shapes are checked here."""

import math
from typing import Any

import torch
from torch import Tensor

from torchleo.core.fused import kernels
from torchleo.core.fused.threads import on_all_threads
from torchleo.core.streams import TabledNoise

CACHED = kernels.CACHED
# Fewer values than this are done before a second thread could start.
_WORTH_SHARING = 2**16


def splitmix64(state: Tensor, count: int, skipped: int) -> Tensor:
    """`streams.splitmix64`."""
    out = state.new_empty(*state.shape, count)
    _run(kernels.splitmix64, state.numel(), out.view(state.numel(), count), state.flatten(), skipped)
    return out


def choose(out: Tensor, keys: Tensor, table: Tensor) -> None:
    """Fill each key's part of `out` with its draws from a table of 2**16 entries."""
    assert len(out) == len(keys) and len(table) == 2**16
    _run(kernels.choose, len(keys), out.view(len(keys), -1), keys, table)


def received(slope: Tensor, gain: Tensor, pilots: Tensor, noise: TabledNoise | None, first_symbol: int) -> Tensor:
    """The pilots times Σ_paths gain·exp(j2π·slope·k), plus the noise of these symbols: [frames, symbols, K]."""
    frames, symbols, _ = gain.shape
    keys, table = (
        (torch.empty(0, dtype=torch.int64), gain.new_empty(0, 2)) if noise is None else (noise.keys, noise.table)
    )
    assert slope.shape == gain.shape and pilots.shape[1] == symbols
    assert noise is None or (len(keys), len(table)) == (frames, 2**16)
    out, pairs = gain.new_empty(frames, *pilots.shape[1:]), table.view(torch.complex128)[:, 0]
    _run(kernels.received, frames * symbols, out, slope, gain, pilots, keys, pairs, first_symbol)
    return out


def turn(samples: Tensor, first_symbol: int, begin: Tensor, walk: Tensor, step: float) -> None:
    """Turn some symbols of whole frames in place, by `begin + step·walk` radians."""
    assert samples[:, first_symbol:][:, : walk.shape[1]].shape == walk.shape and begin.shape == walk.shape[:2]
    arguments = (first_symbol, begin / math.tau, walk, step / math.tau)
    _run(kernels.turn, begin.numel(), samples, *arguments, values=walk.numel())


def align(spectrum: Tensor, pilots: Tensor, slope: Tensor, offset: Tensor) -> None:
    """In place: the spectrum times the pilots' conjugate and exp(j2π·(offset + slope·k))."""
    assert pilots.shape[1:] == spectrum.shape[1:] and slope.shape == offset.shape == spectrum.shape[:2]
    _run(kernels.align, slope.numel(), spectrum, pilots, slope, offset)


def matched_sums(spectrum: Tensor, pilots: Tensor, slope: Tensor, offset: Tensor, width: int) -> Tensor:
    """What `align` would give, summed over each block of `width` subcarriers; the last block may be short."""
    assert pilots.shape[1:] == spectrum.shape[1:] and slope.shape == offset.shape == spectrum.shape[:2]
    out = spectrum.new_empty(*slope.shape, -(-spectrum.shape[2] // width))
    _run(kernels.matched_sums, slope.numel(), out, spectrum, pilots, slope, offset, width, values=spectrum.numel())
    return out


def largest_magnitudes(parts: Tensor) -> Tensor:
    """`parts.abs().amax(1)` of float32 [frames, rows, columns]."""
    out = parts.new_empty(len(parts), parts.shape[2])
    _run(kernels.largest_magnitudes, len(out), out.view(torch.int32), parts.view(torch.int32), values=parts.numel())
    return out


def lossy_elements(out: Tensor, profile: Tensor, offset: float, least: float) -> None:
    """The profiles times `least + (1 - least)·((sin(θ - offset) + 1)/2)^1.6`."""
    assert out.shape == profile.shape
    _run(kernels.lossy_elements, len(out), out.view(len(out), -1), profile.flatten(1), offset, float(least))


def _run(kernel: Any, rows: int, out: Tensor, *inputs: Tensor | float, values: int | None = None) -> None:
    """Run a kernel that writes to `out`, over this many rows of work. `values` is its size, if not that of `out`."""
    assert out.is_contiguous()
    arrays = [out.numpy(), *(one.contiguous().numpy(force=True) if isinstance(one, Tensor) else one for one in inputs)]
    if (values or out.numel()) < _WORTH_SHARING:
        return kernel(0, rows, *arrays)
    # No rows at first, so that it is this thread that compiles.
    kernel(0, 0, *arrays)
    on_all_threads(lambda start, stop: kernel(start, stop, *arrays), rows)
