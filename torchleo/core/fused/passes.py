"""The kernels, called with tensors. They check no index, so the shapes are checked here."""

import math
from typing import Any

import torch
from torch import Tensor

from torchleo.core.fused import kernels
from torchleo.core.fused.threads import on_all_threads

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


def ramp_table(slope: Tensor, offset: Tensor | None, count: int, step: int) -> Tensor:
    """exp(j2π·(offset + slope·step·k)) for k below `count`, in complex64."""
    out = torch.empty(*slope.shape, count, dtype=torch.complex64)
    offset = torch.zeros_like(slope) if offset is None else offset.expand_as(slope)
    _run(kernels.ramp_table, slope.numel(), out.view(-1, count), slope.flatten(), offset.flatten(), step)
    return out


def transmit(channel: Tensor, pilots: Tensor, keys: Tensor, table: Tensor, first_symbol: int) -> None:
    """In place: the channel times the pilots, plus `TabledNoise`. Its rows may be longer than theirs."""
    pairs = table.view(torch.complex128)[:, 0]
    assert len(channel) == len(keys) and len(pairs) == 2**16
    assert channel.shape[1] == pilots.shape[1] and channel.shape[2] >= pilots.shape[2]
    _run(kernels.transmit, math.prod(channel.shape[:2]), channel, pilots, keys, pairs, first_symbol)


def turn(samples: Tensor, first_symbol: int, begin: Tensor, walk: Tensor, step: float) -> None:
    """Turn some symbols of whole frames in place, by `begin + step·walk` radians."""
    assert samples[:, first_symbol:][:, : walk.shape[1]].shape == walk.shape and begin.shape == walk.shape[:2]
    arguments = (first_symbol, begin / math.tau, walk, step / math.tau)
    _run(kernels.turn, begin.numel(), samples, *arguments, values=walk.numel())


def align(spectrum: Tensor, pilots: Tensor, coarse: Tensor, fine: Tensor) -> None:
    """In place: the spectrum times the pilots' conjugate and the ramp of these `ramp_tables`."""
    _run(kernels.align, _rows_of(spectrum, pilots, coarse, fine), spectrum, pilots, coarse, fine)


def matched_sums(spectrum: Tensor, pilots: Tensor, coarse: Tensor, fine: Tensor) -> Tensor:
    """`block_sums` of the spectrum times the pilots' conjugate."""
    out = spectrum.new_empty(coarse.shape)
    _run(
        kernels.matched_sums,
        _rows_of(spectrum, pilots, coarse, fine),
        out,
        spectrum,
        pilots,
        fine,
        values=spectrum.numel(),
    )
    return out.mul_(coarse)


def largest_magnitudes(parts: Tensor) -> Tensor:
    """`parts.abs().amax(1)` of float32 [frames, rows, columns]."""
    out = parts.new_empty(len(parts), parts.shape[2])
    _run(kernels.largest_magnitudes, len(out), out.view(torch.int32), parts.view(torch.int32), values=parts.numel())
    return out


def lossy_elements(out: Tensor, profile: Tensor, offset: float, least: float) -> None:
    """The profiles times `least + (1 - least)·((sin(θ - offset) + 1)/2)^1.6`."""
    assert out.shape == profile.shape
    _run(kernels.lossy_elements, len(out), out.view(len(out), -1), profile.flatten(1), offset, float(least))


def _rows_of(spectrum: Tensor, pilots: Tensor, coarse: Tensor, fine: Tensor) -> int:
    """The symbols of all frames, once it is sure that the pilots and the tables fit the spectrum."""
    frames, symbols, count = spectrum.shape
    assert pilots.shape[1:] == (symbols, count) and fine.shape[:2] == (frames, symbols)
    assert coarse.shape == (frames, symbols, -(-count // fine.shape[2]))
    return frames * symbols


def _run(kernel: Any, rows: int, out: Tensor, *inputs: Tensor | float, values: int | None = None) -> None:
    """Run a kernel that writes to `out`, over this many rows of work. `values` is its size, if not that of `out`."""
    assert out.is_contiguous()
    arrays = [out.numpy(), *(one.contiguous().numpy(force=True) if isinstance(one, Tensor) else one for one in inputs)]
    if (values or out.numel()) < _WORTH_SHARING:
        return kernel(0, rows, *arrays)
    # No rows at first, so that it is this thread that compiles.
    kernel(0, 0, *arrays)
    on_all_threads(lambda start, stop: kernel(start, stop, *arrays), rows)
