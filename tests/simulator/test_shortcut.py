"""Snapshots straight from the paths against snapshots of whole frames."""

import pytest
import torch
from helpers import C, decibels, distance, rms, small, snapshots
from scipy import stats

import torchleo
from torchleo.simulator.shortcut import snapshots_of
from torchleo.simulator.simulation import draw_channel, frame_stream


@pytest.mark.parametrize(
    "scenario",
    [
        torchleo.Scenario.load("street-beam"),
        torchleo.Scenario.load("urban"),
        small("street", {"radio.subcarriers": 509, "user.speed": 30}),
        small("harsh", {"effects.phase_noise_linewidth_hz": 0, "effects.amplifier_backoff_db": "none"}),
    ],
)
def test_without_noise_they_agree(scenario):
    stream = frame_stream(3, 0, 0, "cpu")
    short = snapshots_of(scenario, draw_channel(scenario, stream, 70), stream, noise=False)
    long = torchleo.acquire(torchleo.simulate(scenario, 3, 70, noise=False)[0])
    # Among echoes the coarse search lands off the direct path, so the bands are summed for a slightly different lag.
    assert decibels(short.data - long.data, long.data) < (-45 if scenario.effects.active else -60)
    assert C * (short.delay - long.delay).abs().max() < 5e-3
    assert torch.allclose(torchleo.locate(short).position, torchleo.locate(long).position, atol=0.01)


@pytest.mark.parametrize(("preset", "snr_db"), [("street", 47), ("street-beam", 35), ("urban", 60)])
@pytest.mark.slow
def test_with_noise_they_agree_in_distribution(preset, snr_db):
    scenario, measures = small(preset), []
    frames, truth = torchleo.simulate(scenario, 400, snr_db)
    for observed in (torchleo.acquire(frames), snapshots(scenario, 400, snr_db)[0]):
        paths, fix = truth.paths, torchleo.locate(observed, "bayes")
        delay = paths.delay[:, 0] - paths.doppler[:, 0] * observed.setup.numerology.mid_time
        noise = (observed.data - observed.data.mean(1, keepdim=True)) / observed.scale[:, None, None]
        errors = [observed.delay - delay, observed.doppler - paths.doppler[:, 0], distance(fix, truth)]
        measures.append([*errors, distance(torchleo.locate(observed), truth), noise.abs().square().mean((1, 2))])
    for long, short in zip(*measures, strict=True):
        assert stats.ks_2samp(long, short).pvalue > 1e-3
    assert rms(measures[0][1]) == pytest.approx(rms(measures[1][1]), rel=0.15)


def test_effects_on_samples_take_the_long_way_by_themselves():
    scenario = small("street", {"effects.phase_noise_linewidth_hz": 5.0})
    assert torch.allclose(
        snapshots(scenario, 2, 60)[0].data, torchleo.acquire(torchleo.simulate(scenario, 2, 60)[0]).data
    )


def test_a_snapshot_is_a_plain_sum_of_subcarriers():
    frames, _ = torchleo.simulate(small("street", {"radio.symbols": 8}), snr_db=60)
    snapshot, numerology = torchleo.acquire(frames), frames.setup.numerology
    index, width = torch.arange(500, dtype=torch.float64), snapshot.bands.width
    doppler, start = snapshot.doppler, snapshot.delay + snapshot.doppler * numerology.mid_time
    rows = []
    for symbol in range(8):
        static = frames.samples[0, symbol] * torch.exp(-2j * torch.pi * 2e9 * doppler * index / 30e6)
        values = torch.fft.fft(static) / frames.pilots[0, symbol]
        within = (index % width - (width - 1) / 2) * 60e3 * snapshot.focus / C
        cycles = index * 60e3 * start - (2e9 + index * 60e3) * doppler * symbol * numerology.symbol_period + within
        rows.append((values * torch.exp(2j * torch.pi * cycles)).reshape(-1, width).sum(-1))
    expected = torch.stack(rows)
    assert decibels(snapshot.data[0] * (expected.sum() / snapshot.data.sum()) - expected, expected) < -55
