"""The [radio] table of a scenario: the OFDM frame and its pilots."""

from collections.abc import Mapping
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import Field, ValidationInfo, field_validator, model_validator

from torchleo.io.arrays import read_pilots
from torchleo.scenario.section import AnyCase, Real, Section, Whole, is_record

_CARRIER_HZ = 2e9
# TS 38.211 section 7.4.1.7.3: the lengths that a PRS resource may have, for each comb size.
_PRS_LENGTHS = {2: (2, 4, 6, 12), 4: (4, 12), 6: (6, 12), 12: (12,)}
_PRS_IDS = 4096
_NR_SPACINGS_HZ = [15e3 * 2**mu for mu in range(7)]


class Radio(Section):
    """The OFDM frame. The defaults are the paper's Table I."""

    carrier_hz: Real = Field(_CARRIER_HZ, ge=1e6, le=1e13)
    """Frequency of subcarrier 0, which is the RF carrier in the paper."""
    centre_hz: Annotated[Real, Field(ge=1e6, le=1e13)] | None = None
    """In place of carrier_hz: the RF carrier of an ordinary transmitter, at subcarrier K//2."""
    subcarrier_spacing_hz: Real = Field(15e3, ge=1e3, le=1e9)
    """The spacing of the subcarriers, the paper's Δf."""
    subcarriers: Whole = 2000
    """The number of subcarriers, the paper's K. The bandwidth is K Δf."""
    symbols: Whole = 256
    """The number of OFDM symbols in a frame, the paper's L. At a fixed snr_db, more symbols add no energy."""
    cp_fraction: float | tuple[float, ...] | Literal["nr"] = 0.07
    """Cyclic prefix over the useful symbol: one number, one for each symbol, or "nr" for NR's normal prefixes."""
    phase_compensation: bool = False
    """Whether each symbol's carrier phase starts afresh, as in NR."""
    pilots: Annotated[Literal["qpsk", "ones", "nr-prs"], AnyCase] = "qpsk"
    """"qpsk" (seeded, the same in every frame), "ones", or "nr-prs": NR's positioning reference signal."""
    pilot_seed: Whole = Field(0, ge=0)
    """Seed of the QPSK pilots, or the PRS sequence identity (0 to 4095)."""
    pilot_file: str | None = None
    """In place of pilots: a .npz or .mat file with an array `pilots`, relative to the scenario's file."""
    prs_comb: Literal[2, 4, 6, 12] = 4
    """A PRS symbol uses one subcarrier in this many."""
    prs_comb_offset: Whole = Field(0, ge=0, le=11)
    """The first subcarrier of a PRS resource's first symbol."""
    prs_symbols: Whole = 12
    """PRS symbols in each slot: 12, or the comb size, or 4 or 6 on a comb of 2."""
    prs_first_symbol: Whole = Field(2, ge=0, le=12)
    """The first of them, among the slot's 14."""

    @property
    def lowest_subcarrier_hz(self) -> float:
        """fc, whichever key gives the frequency."""
        if self.centre_hz is None:
            return self.carrier_hz
        return self.centre_hz - self.subcarriers // 2 * self.subcarrier_spacing_hz

    @model_validator(mode="before")
    @classmethod
    def _size_from_pilot_file(cls, table: Any, info: ValidationInfo) -> Any:
        path = table.get("pilot_file") if isinstance(table, Mapping) else None
        if not isinstance(path, str) or path.strip().lower() == "none" or is_record(info):
            return table
        symbols, subcarriers = table.get("symbols"), table.get("subcarriers")
        found = read_pilots(path, (symbols, subcarriers)).shape
        return {**table, "symbols": found[0], "subcarriers": found[1]}

    @field_validator("cp_fraction", mode="before")
    @classmethod
    def _prefixes(cls, value: Any) -> Any:
        if isinstance(value, str) and value.strip().lower() == "nr":
            return "nr"
        try:
            values = np.asarray(value, float)
        except (TypeError, ValueError):
            values = np.array(np.nan)
        if isinstance(value, bool) or values.ndim > 1 or not ((values >= 0) & (values <= 1)).all():
            raise ValueError('should be a finite number from 0 to 1, a list of one for each symbol, or "nr"')
        return tuple(values.tolist()) if values.ndim else float(values)

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.centre_hz is not None and self.carrier_hz != _CARRIER_HZ:
            raise ValueError('carrier_hz and centre_hz are both set; change centre_hz, or set it to "none"')
        if self.lowest_subcarrier_hz <= 0:
            raise ValueError("centre_hz is less than half the bandwidth")
        if isinstance(self.cp_fraction, tuple) and len(self.cp_fraction) != self.symbols:
            raise ValueError(f"cp_fraction has {len(self.cp_fraction)} values, and there are {self.symbols} symbols")
        sends_prs = self.pilots == "nr-prs" and self.pilot_file is None
        if (sends_prs or self.cp_fraction == "nr") and self.subcarrier_spacing_hz not in _NR_SPACINGS_HZ:
            raise ValueError("NR's prefixes and pilots need a subcarrier_spacing_hz of 15 kHz times 1, 2, 4, ... 64")
        if sends_prs:
            self._check_prs()
        return self

    def _check_prs(self) -> None:
        if self.prs_symbols not in _PRS_LENGTHS[self.prs_comb]:
            raise ValueError(
                f"on a comb of {self.prs_comb}, prs_symbols must be one of {list(_PRS_LENGTHS[self.prs_comb])}"
            )
        if self.prs_first_symbol + self.prs_symbols > 14:
            raise ValueError("prs_first_symbol and prs_symbols run past the 14 symbols of a slot")
        if self.prs_first_symbol >= self.symbols:
            raise ValueError("the frame ends before prs_first_symbol")
        if self.prs_comb_offset >= self.prs_comb or self.pilot_seed >= _PRS_IDS:
            raise ValueError(f"prs_comb_offset must be under prs_comb, and pilot_seed under {_PRS_IDS}")
