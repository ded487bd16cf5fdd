"""Each effect against its physical signature."""

import math

import numpy as np
import numpy_baseline
import pytest
import torch
from helpers import C, decibels, oracle_frame, rms, small
from scipy import integrate, stats

import torchleo
from torchleo.scenario.effects import Effects
from torchleo.simulator.effects import elements
from torchleo.simulator.simulation import draw_channel, frame_stream


def drawn(overrides, count=1, preset="paper-random"):
    """The scene with these settings, and the same without the effects among them."""
    stream = frame_stream(count, 0, 0, "cpu")
    clean = {key: value for key, value in overrides.items() if not key.startswith("effects.")}
    return [draw_channel(small(preset, settings), stream, tx_power_dbm=54) for settings in (overrides, clean)]


def gain_db(first, second, path):
    return 10 * math.log10(
        first.truth.paths.gain[:, path].abs().square().mean() / second.truth.paths.gain[:, path].abs().square().mean()
    )


@pytest.mark.parametrize(
    ("key", "faint", "strong", "others"),
    [
        ("sat_position_error", 1e-10, 1, {}),
        ("sat_velocity_error", 1e-9, 1, {}),
        ("ris_position_error", 1e-10, 0.1, {}),
        ("ris_orientation_error_deg", 1e-9, 1, {}),
        ("zenith_gas_loss_db", 1e-9, 1, {}),
        ("zenith_troposphere_delay", 1e-9, 1, {}),
        ("vertical_tec", 1e-9, 1, {}),
        ("scintillation_index", 1e-7, 0.3, {}),
        ("scatterer_rcs", 1e-14, 1, {"effects.scatterers": 2}),
        ("ground_reflection", 1e-9, -0.5, {}),
        ("direct_blockage_db", 1e-9, 3, {}),
        ("ris_blockage_db", 1e-9, 3, {}),
        ("phase_noise_linewidth_hz", 1e-12, 1, {}),
        ("amplifier_backoff_db", 100, 3, {}),
        ("min_amplitude", 1 - 1e-9, 0.5, {}),
        ("failed_pixels", 1e-12, 0.1, {}),
        ("mutual_coupling", 1e-9, 0.1, {}),
    ],
)
def test_at_zero_strength_an_effect_leaves_the_frame_as_it_was(key, faint, strong, others):
    def samples(overrides):
        return torchleo.simulate(small("street-beam", overrides), 2, 60)[0].samples

    clean = samples({})
    off = Effects.model_fields[key].default if not others else 0
    assert torch.equal(samples({f"effects.{key}": off, **others}), clean)
    assert torch.allclose(samples({f"effects.{key}": faint, **others}), clean, atol=1e-3)
    assert decibels(samples({f"effects.{key}": strong, **others}) - clean, clean) > -55


def test_ephemeris_error_moves_range_and_doppler_but_not_what_the_receiver_believes():
    true, clean = drawn({"effects.sat_position_error": 50}, 1000)
    assert rms(C * (true.truth.paths.delay - clean.truth.paths.delay)) == pytest.approx(50, rel=0.08)
    assert torch.equal(true.setup.sat_position, clean.setup.sat_position)
    true, clean = drawn({"effects.sat_velocity_error": 2}, 1000)
    assert rms(C * (true.truth.paths.doppler - clean.truth.paths.doppler)) == pytest.approx(2, rel=0.08)


def test_mounting_errors_move_the_extra_path_and_the_direction():
    true, clean = drawn({"effects.ris_position_error": 0.1}, 1000)
    both = np.array([0, 1, 1]) / math.sqrt(2) + np.array([0, 10, -8.5]) / math.hypot(10, 8.5)
    change = C * (true.truth.paths.delay - clean.truth.paths.delay)[:, 1]
    assert rms(change) == pytest.approx(0.1 * np.linalg.norm(both), rel=0.08)
    scenario = small("paper-random", {"effects.ris_orientation_error_deg": 0.5})
    frames, _ = torchleo.simulate(scenario, 200, 90, noise=False)
    # A turn about x moves the z cosine of the two directions by their y parts.
    found = torchleo.locate(frames).channel.elevation.sin()
    assert found.std().item() == pytest.approx(math.radians(0.5) * both[1], rel=0.15)


def test_gas_troposphere_and_ionosphere():
    at_30 = {"satellite.elevation_deg": 30}
    assert gain_db(*drawn({"effects.zenith_gas_loss_db": 0.035, **at_30}), 0) == pytest.approx(-0.07)
    # The ionosphere's slant factor at 30° for a shell at 350 km is 1.751.
    for effect, metres, sign in (
        ({"effects.zenith_troposphere_delay": 2.4}, 4.8, -1),
        ({"effects.vertical_tec": 20}, 40.3 * 2e17 / 4e18 * 1.7512, 1),
    ):
        true, clean = (scene.truth.paths for scene in drawn(effect | at_30))
        assert (C * (true.delay - clean.delay))[0].tolist() == pytest.approx([metres] * 2, rel=1e-4)
        turn = true.gain[0, 0, 0] / clean.gain[0, 0, 0]
        assert abs(turn - np.exp(sign * 2j * np.pi * metres * 2e9 / C)) < 0.02


def test_scintillation_has_its_index_and_its_correlation_time():
    true, clean = drawn(
        {"effects.scintillation_index": 0.4, "effects.scintillation_time": 1e-3, "ris.shape": [1, 1]}, 3000
    )
    factor = true.truth.paths.gain[:, 0] / clean.truth.paths.gain[:, 0]
    intensity = factor.abs().square()
    assert intensity.mean().item() == pytest.approx(1, abs=0.03)
    assert (intensity.std() / intensity.mean()).item() == pytest.approx(0.4, rel=0.05)
    scattered, delay_m = factor - factor.mean(), round(1e-3 * 60e3 / 1.07)
    correlation = (scattered[:, delay_m] * scattered[:, 0].conj()).mean().real / scattered.abs().square().mean()
    assert correlation.item() == pytest.approx(1 / math.e, abs=0.05)


def test_the_true_range_follows_the_orbit_itself():
    scenario = torchleo.Scenario.load(
        "paper-random",
        {
            "satellite.true_range": True,
            "satellite.elevation_deg": 80,
            "ris.shape": [1, 1],
            "user.cfo_ppm": 0,
            "effects.ris_blockage_db": math.inf,
        },
    )
    bent, truth = torchleo.simulate(scenario, snr_db=60, noise=False)
    straight, _ = torchleo.simulate(
        torchleo.Scenario.load(scenario, {"satellite.true_range": False}), snr_db=60, noise=False
    )
    centre = np.array([0, 0, -6371e3])
    radius, velocity = bent.setup.sat_position[0].numpy() - centre, bent.setup.sat_velocity[0].numpy()
    rate, time = np.linalg.norm(velocity) / np.linalg.norm(radius), (np.arange(256)[:, None] * 1.07 + 0.5) / 15e3
    orbit = centre + radius * np.cos(rate * time) + velocity / rate * np.sin(rate * time)
    ranges = np.linalg.norm(orbit - truth.position[0].numpy(), axis=-1)
    bend = ranges - C * (truth.paths.delay[0, 0].item() - 1e-9 - truth.paths.doppler[0, 0].item() * time[:, 0])
    measured = (bent.samples * straight.samples.conj()).sum(-1).angle()[0].numpy()
    assert bend[-1] > 0.013
    assert np.abs(measured + 2 * np.pi * 2.015e9 / C * bend).max() < 1e-3


def test_a_moving_users_paths_follow_the_straight_line():
    scenario = torchleo.Scenario.load("street", {"user.speed": 30, "radio.subcarriers": 1, "ris.shape": [4, 4]})
    frames, truth = torchleo.simulate(scenario, snr_db=60, noise=False)
    frame, paths = oracle_frame(frames, truth), truth.paths
    assert truth.velocity.norm().item() == pytest.approx(30)
    times, expected = np.arange(256) * 1.07 / 15e3, []
    for symbol, time in enumerate(times):
        place = frame["true_position"] + frame["true_velocity"] * (time - times.mean())
        last_leg = np.linalg.norm(place - frame["ris_position"])
        response = numpy_baseline.ris_gain(frame, numpy_baseline.local_direction(frame, place))[symbol]
        expected.append(response / last_leg * np.exp(-2j * np.pi * 2e9 * last_leg / C))
    own_doppler = (
        paths.doppler[0, 1].item()
        - numpy_baseline.range_and_doppler(frame, frame["ris_position"])[1]
        - frame["true_cfo"]
    )
    found, expected = paths.gain[0, 1].numpy() * np.exp(2j * np.pi * 2e9 * own_doppler * times), np.array(expected)
    assert decibels(found - expected * np.vdot(expected, found) / np.vdot(expected, expected), found) < -60
    each = [
        numpy_baseline.path_samples(
            frame, paths.gain[0, p].numpy(), paths.delay[0, p].item(), paths.doppler[0, p].item()
        )
        for p in (0, 1)
    ]
    assert decibels(frames.samples[0].numpy() - sum(each), sum(each)) < -90


@pytest.mark.parametrize("moving", [0, 30])
def test_every_path_is_rendered_as_the_equations_say(moving):
    frames, truth = torchleo.simulate(
        small("urban", {"effects.scatterers": 2, "satellite.true_range": False, "user.speed": moving}),
        snr_db=60,
        noise=False,
    )
    frame, paths = oracle_frame(frames, truth), truth.paths
    each = zip(paths.gain[0].numpy(), paths.delay[0].tolist(), paths.doppler[0].tolist(), strict=True)
    expected = sum(numpy_baseline.path_samples(frame, *path) for path in each)
    assert decibels(frames.samples[0].numpy() - expected, expected) < -80


@pytest.mark.parametrize(("model", "k_factor_db"), [("a", None), ("b", None), ("c", 10.224), ("d", 11.707)])
def test_tapped_delay_lines_have_their_delay_spread_and_k_factor(model, k_factor_db):
    settings = {"effects.tdl": model, "effects.delay_spread": 1e-7, "ris.shape": [1, 1], "radio.symbols": 1}
    true, clean = (scene.truth.paths for scene in drawn(settings, 20000))
    taps = [0, *range(2, true.delay.shape[1])]
    powers = (true.gain[:, taps, 0] / clean.gain[:, :1, 0]).abs().square()
    mean, delays = powers.mean(0), (true.delay[0, taps] - true.delay[0, 0])
    assert mean.sum().item() == pytest.approx(1, abs=0.02)
    assert ((mean @ delays.square() - (mean @ delays) ** 2).sqrt()).item() == pytest.approx(1e-7, rel=0.03)
    assert stats.kstest(powers[:, -1] / mean[-1], "expon").pvalue > 1e-3
    if k_factor_db is not None:
        assert 10 * math.log10(mean[0] / mean[1]) == pytest.approx(k_factor_db, abs=0.1)


@pytest.mark.parametrize(("elevation", "log_spread"), [(5, -7.12), (30, -7.45), (45, -7.82), (80, -8.28)])
def test_the_default_delay_spread_is_dense_urban(elevation, log_spread):
    paths = drawn({"effects.tdl": "d", "satellite.elevation_deg": elevation})[0].truth.paths
    assert (paths.delay[0, -1] - paths.delay[0, 0]).item() == pytest.approx(7.334 * 10**log_spread, rel=1e-4, abs=0)


def test_scatterers_obey_the_radar_equation():
    paths = drawn({"effects.scatterers": 50, "effects.scatterer_distance": 10, "effects.scatterer_rcs": 4})[
        0
    ].truth.paths
    assert torch.allclose(
        (paths.gain[0, 2:, 0] / paths.gain[0, 0, 0]).abs().square(), torch.tensor(4 / (4 * math.pi * 100)).double()
    )
    extra = C * (paths.delay[0, 2:] - paths.delay[0, 0])
    assert (
        extra.min() > 0 and extra.max() < 20 and extra.mean().item() == pytest.approx(10 * (1 - 0.707 * 0.256), abs=2)
    )


def test_the_ground_bounce_comes_from_the_mirror_image():
    true, _ = drawn({"effects.ground_reflection": -0.5, "ris.shape": [1, 1]})
    paths, straight, bounced = true.truth.paths, math.hypot(10, 8.5), math.hypot(10, 11.5)
    assert C * (paths.delay[0, 2] - paths.delay[0, 1]).item() == pytest.approx(bounced - straight, abs=1e-6)
    expected = -0.5 * (straight / bounced) ** 1.285 * np.exp(-2j * np.pi * 2e9 * (bounced - straight) / C)
    assert abs(paths.gain[0, 2, 0] / paths.gain[0, 1, 0] - expected) < 1e-4


def test_blockage_takes_its_decibels_from_one_path():
    true, clean = drawn({"effects.direct_blockage_db": 17})
    assert (gain_db(true, clean, 0), gain_db(true, clean, 1)) == pytest.approx((-17, 0))


def test_phase_noise_diffuses_at_its_linewidth():
    radio = {"radio.cp_fraction": 0.5, "radio.subcarriers": 16}
    noisy, clean = (
        torchleo.simulate(small("street", radio | {"effects.phase_noise_linewidth_hz": width}), 1500, 60, noise=False)[
            0
        ]
        for width in (20, 0)
    )
    turn = noisy.samples / clean.samples
    for later, seconds in ((turn[:, 0, 12], 12 / 16 / 60e3), (turn[:, 40, 0], 40 * 1.5 / 60e3)):
        assert (later / turn[:, 0, 0]).angle().var().item() == pytest.approx(math.tau * 20 * seconds, rel=0.12)


def test_the_amplifiers_distortion_is_what_bussgang_predicts():
    sent, clean = (
        torchleo.simulate(small("street", {"effects.amplifier_backoff_db": backoff}), 1, 60, noise=False)[
            0
        ].samples.flatten()
        for backoff in (3, None)
    )

    def mean(function):
        return integrate.quad(
            lambda power: function(power, (1 + (power / 10**0.3) ** 2) ** -0.25) * math.exp(-power), 0, 50
        )[0]

    everywhere = mean(lambda power, gain: power * gain**2) / mean(lambda power, gain: power * gain) ** 2 - 1
    linear = clean * torch.vdot(clean, sent) / torch.vdot(clean, clean)
    # Two thirds of third-order distortion fall inside a flat band, and a little less of the higher orders.
    assert 0.58 < 10 ** (decibels(sent - linear, linear) / 10) / everywhere < 0.68


# Narrow beams towards a spot whose phases spread evenly over the elements.
BEAM = {"ris.shape": [24, 24], "ris.beam_sigma": [1e-6] * 3, "ris.profile": "paper-beam", "radio.symbols": 1}


@pytest.mark.parametrize(("bits", "loss_db"), [(1, 3.92), (2, 0.91), (3, 0.22), (4, 0.056)])
def test_phase_quantisation_costs_its_published_gain(bits, loss_db):
    coarse, fine = drawn(BEAM | {"ris.phase_bits": bits}, 100, "street")[0], drawn(BEAM, 100, "street")[0]
    assert gain_db(fine, coarse, 1) == pytest.approx(loss_db, rel=0.03)
    assert (
        len(drawn({"ris.phase_bits": bits})[0].setup.ris_profile.angle().remainder(math.tau).round(decimals=3).unique())
        == 2**bits
    )


def test_phase_dependent_amplitude_costs_its_published_gain():
    assert gain_db(*drawn(BEAM | {"effects.min_amplitude": 0.2}, 100, "street"), 1) == pytest.approx(-5.5, abs=0.1)
    setup = drawn({})[0].setup
    found = elements.phase_dependent_amplitude(
        setup, Effects(min_amplitude=0.5), frame_stream(1, 0, 0, "cpu"), torch.empty_like(setup.ris_profile)
    ).ris_profile
    expected = 0.5 * ((torch.sin(setup.ris_profile.angle() - 0.43 * math.pi) + 1) / 2) ** 1.6 + 0.5
    assert torch.allclose(found, setup.ris_profile * expected, atol=1e-5)


def test_failed_pixels_leave_the_working_share_of_the_beam_and_scatter_a_third():
    assert gain_db(*drawn(BEAM | {"effects.failed_pixels": 0.2}, 100, "street"), 1) == pytest.approx(
        20 * math.log10(0.8), abs=0.1
    )
    assert gain_db(*drawn({"effects.failed_pixels": 1.0}, 200), 1) == pytest.approx(10 * math.log10(1 / 3), abs=0.15)


def test_mutual_coupling_equals_the_matrix_inverse():
    true, clean = drawn({"effects.mutual_coupling": 0.2, "ris.shape": [4, 3], "radio.symbols": 3}, preset="street")
    frame = oracle_frame(*torchleo.simulate(small("street", {"ris.shape": [4, 3], "radio.symbols": 3})))
    places = numpy_baseline.element_positions(frame) * 2e9 / C
    scattering = -0.2 * np.isclose(np.linalg.norm(places[:, None] - places, axis=-1), 0.5)
    incoming, outgoing = (
        np.exp(2j * np.pi * places @ numpy_baseline.local_direction(frame, frame[end]))
        for end in ("sat_position", "true_position")
    )
    for symbol, profile in enumerate(frame["ris_profile"]):
        expected = (
            outgoing @ np.linalg.inv(np.diag(1 / profile) - scattering) @ incoming / (outgoing @ (profile * incoming))
        )
        assert abs(true.truth.paths.gain[0, 1, symbol] / clean.truth.paths.gain[0, 1, symbol] - expected) < 2e-3
