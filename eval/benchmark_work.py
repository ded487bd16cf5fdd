"""The work behind each row of the benchmark, with its inputs made beforehand."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import torch

import torchleo
from torchleo.learning.networks.weights import TrainedNetwork, shipped_weights

SNR_DB = 60
Work = Callable[[], Any]


class Case(NamedTuple):
    """A row of the benchmark. In a sweep, each trial at each level is a frame."""

    stage: str
    preset: str = "street"
    overrides: Mapping[str, Any] = {}
    frames: int = 64
    repeats: int = 7
    fused: bool = False

    @property
    def scenario_name(self) -> str:
        """The preset and its changes."""
        return " ".join([self.preset, *(f"{key}={value}" for key, value in self.overrides.items())])


def prepared(case: Case, device: str) -> Work:
    """The work of a case."""
    scenario, count = torchleo.Scenario.load(case.preset, case.overrides), case.frames
    match case.stage.split():
        case ["simulate"]:
            return lambda: torchleo.simulate(scenario, count, SNR_DB, device=device)
        case ["evaluate"]:
            return lambda: torchleo.evaluate(scenario, ["ml"], snr_db=SNR_DB, trials=count, device=device)
        case ["sweep", *_]:
            trials = count // len(scenario.sweep.snr_db)
            return lambda: torchleo.evaluate(scenario, ["ml", "bayes"], trials=trials, device=device, shortcut=True)
        case ["shortcut" | "long" as way, *rest]:
            output = "frames" if way == "long" else "snapshots"
            dataset = torchleo.SimulatedDataset(scenario, SNR_DB, count, output=output, device=device)
            network = TrainedNetwork.load(shipped_weights(rest[-1])).network if "+" in rest else None

            def example() -> object:
                observed, truth = dataset.batch(0)
                snapshot = torchleo.acquire(observed) if way == "long" else observed
                return snapshot if network is None else network.example(snapshot, truth)

            return example
        case [estimator, "on", "snapshots"]:
            snapshot, _ = torchleo.SimulatedDataset(scenario, SNR_DB, count, device=device).batch(0)
            return lambda: torchleo.locate(snapshot, estimator)
    frames, truth = torchleo.simulate(scenario, count, SNR_DB, device=device)
    works = {
        "simulate, reusing memory": lambda: torchleo.simulate(scenario, count, SNR_DB, 0, device, out=frames.samples),
        "acquire": lambda: torchleo.acquire(frames),
        "crlb": lambda: torchleo.crlb(frames, truth),
        "track": lambda: torchleo.track(frames),
    }
    return works.get(case.stage, lambda: torchleo.locate(frames, case.stage))


def sionna_frames(count: int, batch_size: int, device: str) -> Work:
    """Noisy two-path frames of Table I size from Sionna 2, which is given the paths and the pilots.

    They have neither the Doppler within a symbol nor the range migration of ours, and no cyclic prefix.
    """
    from sionna.phy.channel import ApplyOFDMChannel, cir_to_ofdm_channel, subcarrier_frequencies
    from sionna.phy.ofdm import OFDMModulator

    frames, truth = torchleo.simulate("street", batch_size, SNR_DB, device=device, render=False)
    numerology = frames.setup.numerology
    frequencies = subcarrier_frequencies(numerology.subcarriers, numerology.subcarrier_spacing_hz, device=device)
    # Sionna's axes count the receivers, the transmitters and their antennas.
    gains = truth.paths.gain.to(torch.complex64)[:, None, None, None, None]
    delays = (truth.paths.delay - truth.paths.delay[:, :1]).float()[:, None, None]
    pilots = frames.pilots[:, None, None]
    channel, modulator = ApplyOFDMChannel(device=device), OFDMModulator(device=device)

    @torch.no_grad()
    def work() -> None:
        for _ in range(count // batch_size):
            modulator(channel(pilots, cir_to_ofdm_channel(frequencies, gains, delays), 1.0))

    return work
