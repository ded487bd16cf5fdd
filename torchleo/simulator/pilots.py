"""The pilots that a scenario sends. All its frames share them."""

import functools
import math
from pathlib import Path

import numpy as np
import torch
from jaxtyping import Complex64, Float64
from torch import Tensor

from torchleo.core.devices import constant_table, empty_samples, large_table
from torchleo.core.streams import Stream
from torchleo.io.arrays import file_stamp, read_pilots
from torchleo.scenario.radio import Radio
from torchleo.scenario.scenario import Scenario
from torchleo.signal.grid import ResourceGrid
from torchleo.signal.nr import prs_grid
from torchleo.simulator.effects.waveform import amplified


def pilots_of(scenario: Scenario, device: torch.device) -> Complex64[Tensor, "1 symbols subcarriers"]:
    """The pilots X, in memory that the caller may keep."""
    pilots = _pilots(scenario.radio, _stamp(scenario.radio), device)
    return empty_samples(pilots.shape, device).copy_(pilots)


def sent_pilots(scenario: Scenario, device: torch.device) -> Complex64[Tensor, "1 symbols subcarriers"]:
    """The pilots as they leave the transmitter's amplifier. They must not be changed."""
    radio, backoff_db = scenario.radio, scenario.effects.amplifier_backoff_db
    if backoff_db is None:
        return _pilots(radio, _stamp(radio), device)
    return _amplified(radio, _stamp(radio), backoff_db, device)


@large_table
def _amplified(radio: Radio, stamp: tuple[int, int] | None, backoff_db: float, device: torch.device) -> Tensor:
    return amplified(_pilots(radio, stamp, device), backoff_db)


@large_table
def _pilots(radio: Radio, stamp: tuple[int, int] | None, device: torch.device) -> Tensor:
    if not _on_the_papers_grid(radio):
        return torch.tensor(_made(radio, stamp)[0], device=device)[None]
    if radio.pilots == "ones":
        return torch.ones(1, radio.symbols, radio.subcarriers, dtype=torch.complex64, device=device)
    stream = Stream(radio.pilot_seed, "pilots", 0, 1, device)
    return stream.phasors("pilots", radio.symbols, radio.subcarriers, bits=2).mul_((1 + 1j) / math.sqrt(2))


def grid_of(scenario: Scenario) -> ResourceGrid:
    """The layout of those pilots."""
    radio = scenario.radio
    if _on_the_papers_grid(radio):
        return ResourceGrid.full(radio.symbols, radio.subcarriers)
    return _made(radio, _stamp(radio))[1]


def symbol_energies(scenario: Scenario, device: torch.device) -> Float64[Tensor, " symbols"]:
    """Σ_k |X[l,k]|²."""
    radio = scenario.radio
    if _on_the_papers_grid(radio):
        return torch.full((radio.symbols,), radio.subcarriers, dtype=torch.float64, device=device)
    return _energies(radio, _stamp(radio), device)


def mean_pilot_power(scenario: Scenario, device: torch.device) -> Float64[Tensor, ""]:
    """The mean of |X[l,k]|² over the symbols that carry pilots. The transmit power refers to it."""
    cells = len(grid_of(scenario).used_symbols) * scenario.radio.subcarriers
    return symbol_energies(scenario, device).sum() / cells


@constant_table
def _energies(radio: Radio, stamp: tuple[int, int] | None, device: torch.device) -> Tensor:
    return torch.tensor(_made(radio, stamp)[2], device=device)


def _on_the_papers_grid(radio: Radio) -> bool:
    return radio.pilot_file is None and radio.pilots != "nr-prs"


@functools.lru_cache(maxsize=8)
def _made(radio: Radio, file_stamp: tuple[int, int] | None) -> tuple[np.ndarray, ResourceGrid, np.ndarray]:
    """The pilots, their layout and each symbol's energy. The stamp has them made again if their file changes."""
    if radio.pilot_file is not None:
        pilots = read_pilots(radio.pilot_file, (radio.symbols, radio.subcarriers))
    else:
        pilots = prs_grid(
            radio.subcarrier_spacing_hz,
            radio.symbols,
            radio.subcarriers,
            comb=radio.prs_comb,
            comb_offset=radio.prs_comb_offset,
            first_symbol=radio.prs_first_symbol,
            length=radio.prs_symbols,
            sequence_id=radio.pilot_seed,
        )
    return pilots, ResourceGrid.of(pilots[None]), np.square(np.abs(pilots), dtype=np.float64).sum(-1)


def _stamp(radio: Radio) -> tuple[int, int] | None:
    return None if radio.pilot_file is None else file_stamp(Path(radio.pilot_file))
