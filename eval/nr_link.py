"""A 5G NR satellite link in plain NumPy, from 3GPP TS 38.211, recorded as SigMF.

It shares no code with torchleo. The transmitter is a function of continuous time, and each path samples that function
at its own delay, which follows the satellite's true range.
"""

import dataclasses
import json
from pathlib import Path

import numpy as np

C = 299_792_458.0
STAGGER = {2: [0, 1], 4: [0, 2, 1, 3], 6: [0, 3, 1, 4, 2, 5], 12: [0, 6, 3, 9, 1, 7, 4, 10, 2, 8, 5, 11]}


def gold(c_init: int, length: int) -> list[int]:
    """Section 5.2.1, a bit at a time."""
    x1, x2 = [1] + [0] * 30, [(c_init >> bit) & 1 for bit in range(31)]
    for n in range(1600 + length):
        x1.append((x1[n + 3] + x1[n]) % 2)
        x2.append((x2[n + 3] + x2[n + 2] + x2[n + 1] + x2[n]) % 2)
    return [(x1[n + 1600] + x2[n + 1600]) % 2 for n in range(length)]


def prs(
    mu: int, symbols: int, subcarriers: int, comb: int, identity: int, offset: int = 0, first: int = 2
) -> np.ndarray:
    """Section 7.4.1.7, in twelve symbols of each slot."""
    grid = np.zeros((symbols, subcarriers), complex)
    for row in range(symbols):
        slot, symbol = row // 14 % (10 * 2**mu), row % 14
        if first <= symbol < first + 12:
            c_init = 2**22 * (identity // 1024) + 2**10 * (14 * slot + symbol + 1) * (2 * (identity % 1024) + 1)
            bits = gold((c_init + identity % 1024) % 2**31, 2 * subcarriers // comb)
            for m in range(subcarriers // comb):
                k = m * comb + (offset + STAGGER[comb][(symbol - first) % comb]) % comb
                grid[row, k] = complex(1 - 2 * bits[2 * m], 1 - 2 * bits[2 * m + 1]) / np.sqrt(2)
    return grid


@dataclasses.dataclass
class Link:
    """A satellite at 51° of elevation, a 10×10 surface with random profiles, and one user."""

    rate: float = 30.72e6
    mu: int = 1
    subcarriers: int = 612
    symbols: int = 56
    comb: int = 4
    centre_hz: float = 2.185e9
    compensated: bool = True
    tuning_offset: float = 0.0
    clock_bias: float = 3.1e-7
    cfo: float = -1.4e-6
    frames: int = 1
    """Sent back to back, each with the same pilots and profiles."""
    lead_in: int = 1234
    user = np.array([3.0, 14.0, 1.5])
    ris = np.array([0.0, 0.0, 10.0])
    satellite = np.array([[150e3, 440e3, 583e3], [5200.0, -5420.0, 230.0], [-0.18, -0.52, -8.18]])
    """Rows of position, velocity and acceleration, when it sends what arrives at time zero."""
    ris_amplitude = 2.4e-3

    def __post_init__(self) -> None:
        self.spacing = 15e3 * 2**self.mu
        self.pilots = prs(self.mu, self.symbols, self.subcarriers, self.comb, identity=1234)
        self.profile = np.exp(2j * np.pi * np.random.default_rng(7).random((self.symbols, 100)))
        # Section 5.3.1, in samples of a 2048-point FFT.
        self.prefixes = (
            np.array([144 + 16 * 2**self.mu * (n % (7 * 2**self.mu) == 0) for n in range(self.symbols)]) / 2048
        )

    def sent(self, time: np.ndarray, gain: np.ndarray) -> np.ndarray:
        """The transmitted baseband at these times, with a factor for each symbol."""
        signal, start = np.zeros(len(time), complex), -self.prefixes[0] / self.spacing
        for row in list(range(self.symbols)) * self.frames:
            useful = start + self.prefixes[row] / self.spacing
            during = (time >= start) & (time < useful + 1 / self.spacing)
            start = useful + 1 / self.spacing
            cells = np.flatnonzero(self.pilots[row])
            tones = np.exp(2j * np.pi * np.outer(time[during] - useful, (cells - self.subcarriers // 2) * self.spacing))
            # Section 5.4.
            compensation = np.exp(-2j * np.pi * self.centre_hz * useful) if self.compensated else 1
            signal[during] = gain[row] * compensation * (tones @ self.pilots[row, cells])
        return signal / np.sqrt(self.subcarriers)

    def delays(self, time: np.ndarray) -> list[np.ndarray]:
        """Of the direct and the RIS path at these times of the receiver's clock, with its errors."""
        position = self.satellite[0] + np.outer(time, self.satellite[1]) + np.outer(time**2 / 2, self.satellite[2])
        direct = np.linalg.norm(position - self.user, axis=1)
        reflected = np.linalg.norm(position - self.ris, axis=1) + np.linalg.norm(self.user - self.ris)
        return [length / C + self.clock_bias - self.cfo * time for length in (direct, reflected)]

    def received(self) -> tuple[np.ndarray, float]:
        """The noise-free IQ, and the receiver's clock at its first sample."""
        duration = self.frames * np.sum(1 + self.prefixes) / self.spacing
        time = (np.arange(round(duration * self.rate) + 2 * self.lead_in + 3000) - self.lead_in - 1500.37) / self.rate
        both = sum(one / np.linalg.norm(one) for one in (self.satellite[0] - self.ris, self.user - self.ris))
        elements = np.array([(x - 4.5, 0, z - 4.5) for x in range(10) for z in range(10)])
        gains = [np.ones(self.symbols), self.ris_amplitude * self.profile @ np.exp(1j * np.pi * elements @ both)]
        whole_symbols = round(self.delays(np.zeros(1))[0][0] * self.spacing) / self.spacing
        iq = sum(
            self.sent(time - delay + whole_symbols, gain) * np.exp(-2j * np.pi * self.centre_hz * delay)
            for delay, gain in zip(self.delays(time), gains, strict=True)
        )
        return iq * np.exp(-2j * np.pi * self.tuning_offset * time), time[0]

    def arrays(self, snr_db: float) -> dict[str, object]:
        """What goes beside the recording, truth included."""
        lowest = self.centre_hz - self.subcarriers // 2 * self.spacing
        phases = np.exp(-2j * np.pi * lowest * np.concatenate(self.delays(np.zeros(1))))
        return {
            "pilots": self.pilots,
            "centre_hz": self.centre_hz,
            "subcarrier_spacing_hz": self.spacing,
            "cp_fraction": self.prefixes,
            "phase_compensation": int(self.compensated),
            "ris_profile": self.profile,
            "ris_shape": [10, 10],
            "ris_position": self.ris,
            "ris_rotation": np.eye(3),
            **dict(zip(("sat_position", "sat_velocity", "sat_acceleration"), self.satellite, strict=True)),
            "max_extra_path": 60,
            "true_position": self.user,
            "true_clock_bias": self.clock_bias,
            "true_cfo": self.cfo,
            "true_gains": np.array([1, self.ris_amplitude]) * phases,
            "noise_variance": np.sum(np.abs(self.pilots) ** 2) / 10 ** (snr_db / 10),
        }

    def record(self, folder: Path, snr_db: float, captures: int = 1, seed: int = 0, **changes: object) -> Path:
        """Write a recording whose captures differ in their noise. A change of None leaves an array out."""
        (iq, start), arrays, rng = self.received(), self.arrays(snr_db), np.random.default_rng(seed)
        # The noise is as dense as `noise_variance` makes it over K subcarriers, across the whole sampled band.
        deviation = np.sqrt(arrays["noise_variance"] * self.rate / (self.subcarriers * self.spacing) / 2)
        with (folder / "nr.sigmf-data").open("wb") as file:
            for _ in range(captures):
                (iq + deviation * rng.normal(size=2 * len(iq)).view(complex)).astype("<c8").tofile(file)
        capture = {"core:frequency": self.centre_hz + self.tuning_offset, "torchleo:start_time": start}
        metadata = {
            "global": {"core:datatype": "cf32_le", "core:sample_rate": self.rate, "core:version": "1.2.0"},
            "captures": [{"core:sample_start": number * len(iq), **capture} for number in range(captures)],
        }
        (folder / "nr.sigmf-meta").write_text(json.dumps(metadata))
        np.savez(
            folder / "nr.geometry.npz", **{key: value for key, value in (arrays | changes).items() if value is not None}
        )
        return folder / "nr.sigmf-meta"
