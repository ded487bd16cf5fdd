"""The stochastic channel, the RIS path's echoes and fading taps, against the standard's numbers and explicit sums."""

import math

import numpy as np
import numpy_baseline
import pytest
import torch
from fake_cuda import fake_cuda
from helpers import C, decibels, oracle_frame, small
from scipy import special, stats

import torchleo
from torchleo.core.streams import Stream
from torchleo.geometry.directions import angles, unit_vector
from torchleo.scenario.effects import Effects
from torchleo.simulator.effects.multipath import ris_leg, taps, tr38811
from torchleo.simulator.effects.state import Propagation
from torchleo.simulator.shortcut import snapshots_of
from torchleo.simulator.simulation import draw_channel, frame_stream

TINY = {"ris.shape": [1, 1], "radio.symbols": 1, "satellite.elevation_deg": 50}
CITY = {"effects.environment": "dense-urban", "effects.ris_echoes": False}


def scenes(overrides, count):
    """The scene with these settings, and the same without the effects among them."""
    clean = {key: value for key, value in overrides.items() if not key.startswith("effects.")}
    stream = frame_stream(count, 0, 0, "cpu")
    return [draw_channel(torchleo.Scenario.load("paper-random", keys), stream, 60) for keys in (overrides, clean)]


def relative(overrides, count):
    """Every path's gain [frames, paths, symbols] against the clean direct path's; the RIS path's against its own."""
    true, clean = (scene.truth.paths for scene in scenes(overrides, count))
    gain = true.gain / clean.gain[:, :1]
    gain[:, 1] = true.gain[:, 1] / clean.gain[:, 1]
    return gain.numpy(), true


def channel(count, elevation_deg=50, carrier_hz=2e9, **keys):
    stream = frame_stream(count, 0, 0, "cpu")
    elevation = torch.full((count,), math.radians(elevation_deg), dtype=torch.float64)
    return tr38811.draw(Effects(**{"environment": "dense-urban", **keys}), carrier_hz, elevation, stream), stream


@pytest.mark.parametrize(
    ("keys", "log_spread", "k_db", "shadowing_db"),
    [
        ({}, (-7.91, 0.62), (7.4, 3.0), 3.1),
        ({"elevation_deg": 45}, (-7.91, 0.62), (7.4, 3.0), 3.1),
        ({"elevation_deg": 3, "environment": "urban"}, (-7.97, 1.0), (31.83, 13.84), 4.0),
        ({"carrier_hz": 30e9, "environment": "suburban"}, (-8.54, 0.14), (7.5, 3.0), 2.7),
        ({"carrier_hz": 30e9, "band": "S", "environment": "rural"}, (-8.29, 0.14), (5.04, 3.95), 1.42),
        ({"line_of_sight": False}, (-7.34, 0.51), None, 10.6),
    ],
)
def test_large_scale_parameters_follow_the_tables(keys, log_spread, k_db, shadowing_db):
    drawn = channel(1500, **keys)[0]
    assert stats.kstest(drawn.delay_spread.log10()[:, 0], stats.norm(*log_spread).cdf).pvalue > 1e-3
    assert stats.kstest(drawn.shadowing_db[:, 0], stats.norm(0, shadowing_db).cdf).pvalue > 1e-3
    amplitude = drawn.clusters.line_of_sight[:, 0]
    if k_db is None:
        assert not amplitude.any()
    else:
        found = 10 * (amplitude**2 / (1 - amplitude**2)).log10()
        assert stats.kstest(found, stats.norm(*k_db).cdf).pvalue > 1e-3


def test_they_are_correlated_and_every_table_gives_finite_taps():
    drawn = channel(3000)[0]
    logs = [drawn.shadowing_db, drawn.clusters.k_factor_db, drawn.delay_spread.log(), drawn.azimuth.overall.log()]
    expected = [[1, 0, -0.4, -0.5], [0, 1, -0.4, -0.2], [-0.4, -0.4, 1, 0.8], [-0.5, -0.2, 0.8, 1]]
    assert np.allclose(torch.cat(logs, 1).T.corrcoef(), expected, atol=0.06)
    elevation, stream = torch.linspace(0.01, math.pi / 2, 200).double(), frame_stream(200, 0, 0, "cpu")
    for environment in ("dense-urban", "urban", "suburban", "rural"):
        for carrier_hz in (2e9, 30e9):
            one = tr38811.draw(Effects(environment=environment, line_of_sight="drawn"), carrier_hz, elevation, stream)
            towards = one.clusters.directions(unit_vector(elevation, elevation), one.azimuth, one.zenith, stream, "a")
            total = one.clusters.rays.abs().square().sum((1, 2)) + one.clusters.line_of_sight[:, 0] ** 2
            # Up to three clusters under -25 dB are dropped.
            assert (
                towards.isfinite().all() and (one.clusters.delay >= 0).all() and ((total - 0.995).abs() < 0.006).all()
            )


def test_clusters_follow_the_steps_of_the_standard():
    drawn, stream = channel(20)
    uniform, normal = stream.uniform("sky cluster delays", 3).numpy(), stream.normal("sky cluster powers", 3).numpy()
    for frame in range(20):
        spread, k = drawn.delay_spread[frame].item(), drawn.clusters.k_factor_db[frame].item()
        delay = np.sort(-2.5 * spread * np.log(uniform[frame]))
        delay -= delay[0]
        power = np.exp(-delay * 1.5 / (2.5 * spread)) * 10 ** (0.3 * normal[frame])
        power = power / power.sum() / (1 + 10 ** (k / 10)) * (power >= power.max() / 10**2.5)
        delay /= 0.7705 - 0.0433 * k + 0.0002 * k**2 + 0.000017 * k**3
        expected = []
        for cluster in np.flatnonzero(power):
            split = [(0, 0.5), (1.28, 0.3), (2.56, 0.2)] if power[cluster] >= np.sort(power)[-2] else [(0, 1)]
            expected += [(1e9 * delay[cluster] + 3.9 * step, power[cluster] * share) for step, share in split]
        powers = drawn.clusters.rays[frame].abs().square().sum(-1)
        found = torch.stack([1e9 * drawn.clusters.delay[frame], powers], 1)[powers > 0].tolist()
        assert np.allclose(sorted(found), sorted(expected))


def test_rays_spread_about_the_line_of_sight_as_the_cluster_does():
    drawn, stream = channel(50, 30)
    centre = unit_vector(*torch.tensor([[1.0], [math.pi / 6]]).double().expand(-1, 50))
    found = angles(drawn.clusters.directions(centre, drawn.azimuth, drawn.zenith, stream, "a")[:, 0])
    for angle, middle, spread in zip(found, (1.0, math.pi / 6), (11, 7), strict=True):
        assert np.allclose(angle.mean(1), middle) and np.allclose(angle.std(1, correction=0).rad2deg(), spread, 1e-3)


def test_the_level_keeps_its_mean_and_loses_the_clutter_loss_without_a_line_of_sight():
    gain, _ = relative(TINY | CITY | {"effects.shadowing": False, "effects.line_of_sight": "drawn"}, 4000)
    power = (np.abs(np.delete(gain[..., 0], 1, 1)) ** 2).sum(1)
    in_sight = power > 10**-1.6
    assert in_sight.mean() == pytest.approx(0.537, abs=0.03) and np.allclose(gain[:, 1], 1)
    assert 10 * np.log10([power[in_sight].mean(), power[~in_sight].mean()]) == pytest.approx([0, -26.8], abs=0.2)


@pytest.mark.parametrize(("sight", "sigma", "correlation"), [("always", 3.1, math.exp(-10 / 37)), ("never", 10.6, 0)])
def test_shadowing_at_the_ris_is_correlated_with_the_users_by_their_distance(sight, sigma, correlation):
    keys = TINY | CITY | {"effects.line_of_sight": sight, "effects.ground_reflection": 0.5}
    shadowed, plain = (relative(keys | {"effects.shadowing": on}, 2000)[0][:, [0, 1, -1], 0] for on in (True, False))
    user, surface, bounce = 20 * np.log10(np.abs(shadowed / plain)).T
    assert (user.std(), surface.std()) == pytest.approx((sigma, 3.1), rel=0.05) and np.allclose(bounce, surface)
    assert np.corrcoef(user, surface)[0, 1] == pytest.approx(correlation, abs=0.06)


def test_a_fading_tap_is_the_sum_of_its_rays_rendered_one_by_one():
    frames, truth = torchleo.simulate(small("street", {"user.speed": 10}), snr_db=60, noise=False)
    state, random = Propagation(frames.setup, truth, truth.paths, truth.gains), torch.Generator().manual_seed(0)
    rays = torch.randn(1, 2, 3, dtype=torch.complex128, generator=random)
    doppler = torch.rand(1, 2, 3, dtype=torch.float64, generator=random) * 20 / C
    delay, line_of_sight = torch.tensor([[[0, 1e-7]], [[2, 0]]], dtype=torch.float64)
    paths, frame = taps.with_fading_taps(state, delay, rays, doppler, line_of_sight).paths, oracle_frame(frames, truth)

    def samples(paths, index, factor=1, later=0, faster=0):
        delay, doppler = paths.delay[0, index] + later, paths.doppler[0, index] + faster
        return numpy_baseline.path_samples(frame, (paths.gain[0, index] * factor).numpy(), delay.item(), doppler.item())

    each = [samples(truth.paths, 0, rays[0, t, r], delay[0, t], doppler[0, t, r]) for t, r in np.ndindex(2, 3)]
    expected = sum(each) + samples(truth.paths, 0, 2)
    # What is left is the rays' spread within a symbol and across the band.
    assert decibels(samples(paths, 0) + samples(paths, 2) - expected, expected) < -40


def test_a_moving_users_tdl_taps_have_the_jakes_correlation_and_start_as_a_still_users():
    keys = TINY | {"effects.tdl": "d", "radio.symbols": 32, "radio.subcarrier_spacing_hz": 4e3}
    gain, paths = relative(keys | {"user.speed": 15}, 1500)
    times, velocity = np.arange(32) * 1.07 / 4e3, scenes(keys | {"user.speed": 15}, 1500)[1].truth.velocity.numpy()
    skyward = np.array([0, math.cos(math.radians(50)), math.sin(math.radians(50))])
    own = (paths.doppler[:, 3] - paths.doppler[:, 0]).numpy() + velocity @ skyward / C
    tap = gain[:, 3] * np.exp(2j * np.pi * 2e9 * own[:, None] * times)
    correlation = (tap * tap[:, :1].conj()).mean(0) / (np.abs(tap) ** 2).mean()
    assert np.abs(correlation - special.j0(2 * np.pi * 2e9 * 15 / C * times)).max() < 0.08
    assert np.allclose(gain[:, 0], gain[0, 0, 0]) and np.abs(tap).std(1).mean() > 0.2 * np.abs(tap).mean()
    assert np.allclose(relative(keys | {"user.speed": 1e-9}, 5)[0], relative(keys, 5)[0], atol=1e-6)


@pytest.mark.parametrize(("model", "last"), [("a", 2.8416), ("b", 5.7392)])
def test_tdl_a_and_b_take_the_delay_spread_without_a_line_of_sight(model, last):
    delay = relative(TINY | {"effects.tdl": model}, 1)[1].delay[0]
    assert 1e9 * (delay[-1] - delay[0]).item() / last == pytest.approx(45.7, abs=0.05)


@pytest.fixture
def seen(monkeypatch):
    """The amplitudes and the directions of the rays that leave the surface."""
    found, surface_gain = [], ris_leg._surface_gain
    monkeypatch.setattr(ris_leg, "_surface_gain", lambda *given: found.extend(given[1:]) or surface_gain(*given))
    return found


def test_each_ris_echo_is_its_rays_through_the_profile(seen):
    keys = {"ris.shape": [4, 3], "ris.yaw_deg": 15, "ris.tilt_deg": -10, "radio.symbols": 4}
    clean = torchleo.simulate(small("street", keys), tx_power_dbm=54)
    echoes = torchleo.simulate(small("street", keys | {"effects.ris_echoes": True}), tx_power_dbm=54)[1].paths
    frame, (rays, towards) = oracle_frame(*clean), (one[0].numpy() for one in seen)

    def through(local):
        return max(local[1], 0) ** 0.285 * numpy_baseline.ris_gain(frame, local)

    unit = clean[1].paths.gain[0, 1].numpy() / through(numpy_baseline.local_direction(frame, frame["true_position"]))
    for tap in range(len(rays)):
        expected = sum(ray * through(u @ frame["ris_rotation"]) for ray, u in zip(rays[tap], towards[tap], strict=True))
        assert np.allclose(echoes.gain[0, 2 + tap], unit * expected, atol=1e-4 * np.abs(unit).max())


def test_ris_echoes_take_their_share_by_the_k_factor_and_go_with_the_ris_path(seen):
    keys = TINY | {"effects.ris_echoes": True, "ris.element": "isotropic"}
    k_factor = 1 / (np.abs(relative(keys, 600)[0][:, 1, 0]) ** -2 - 1)
    assert stats.kstest(10 * np.log10(k_factor), stats.norm(9, 5).cdf).pvalue > 1e-3
    true, clean = (scene.truth.paths for scene in scenes(keys | {"effects.ris_k_factor_db": 3}, 600))
    power = (true.gain[:, 1:, 0] / clean.gain[:, 1:, 0]).abs().square().mean(0)
    of_rays, in_front = seen[-2].abs().square() / 600, seen[-1][..., 1] > 0
    assert (power[0].item(), of_rays.sum().item()) == pytest.approx((0.666, 0.334), abs=0.003)
    # Rays that would leave behind the surface are lost. The tolerance is three standard errors.
    assert power[1:].sum().item() == pytest.approx(of_rays[in_front].sum().item(), rel=0.05)
    assert (true.delay[:, 2:] >= true.delay[:, 1:2]).all() and torch.equal(true.gain[:, 0], clean.gain[:, 0])
    assert not relative(keys | {"effects.ris_blockage_db": math.inf}, 2)[0][:, 1:].any()


@pytest.mark.parametrize("speed", [0, 30])
def test_frames_are_their_paths_and_the_doppler_spread_bounds_them(speed):
    scenario = small("dense-urban", {"user.speed": speed, "satellite.true_range": False, "radio.symbols": 8})
    frames, truth = torchleo.simulate(scenario, 50, 60, noise=False)
    frame, paths = oracle_frame(frames, truth), truth.paths
    each = zip(paths.gain[0].numpy(), paths.delay[0].tolist(), paths.doppler[0].tolist(), strict=True)
    expected = sum(numpy_baseline.path_samples(frame, *path) for path in each)
    assert decibels(frames.samples[0].numpy() - expected, expected) < -80
    assert (paths.doppler.amax(1) - paths.doppler.amin(1)).max() <= paths.doppler_spread
    alone = torchleo.simulate(scenario, 1, 60, start=7, noise=False)[0]
    assert torch.allclose(alone.samples, frames.samples[7:8], atol=1e-4)


@pytest.mark.parametrize(
    ("preset", "keys"),
    [("dense-urban", {"user.speed": 5}), ("dense-urban", {"effects.line_of_sight": "never"}), ("traced-city", {})],
)
def test_the_shortcut_agrees_with_whole_frames(preset, keys):
    scenario, stream = small(preset, keys), frame_stream(24, 0, 0, "cpu")
    short = snapshots_of(scenario, draw_channel(scenario, stream, 70), stream, noise=False)
    long = torchleo.acquire(torchleo.simulate(scenario, 24, 70, noise=False)[0])
    errors = np.sort([decibels(one - other, other) for one, other in zip(short.data, long.data, strict=True)])
    # Between two peaks of nearly one height, the two may choose differently.
    assert errors[12] < -45 and errors[-3] < -25
    assert torchleo.mcrb(scenario, 2, 70).position.isfinite().all()


@pytest.mark.slow
@pytest.mark.parametrize("preset", ["dense-urban", "traced-city"])
def test_the_channels_are_made_on_the_callers_device(preset, monkeypatch):
    scenario = small(preset, {"user.speed": 1, "radio.symbols": 4, "effects.line_of_sight": "drawn"})
    with fake_cuda(monkeypatch):
        scene = draw_channel(scenario, Stream(0, "train", 0, 2, torch.device("cuda", 0)), 60)
        assert scene.truth.paths.gain.device.type == "cuda"


def test_late_clusters_warn_only_where_they_carry_energy_past_the_prefix(recwarn):
    keys = {"effects.line_of_sight": "never", "satellite.elevation_deg": 10, "radio.symbols": 1}
    torchleo.simulate(torchleo.Scenario.load("dense-urban", keys | {"effects.line_of_sight": "always"}))
    assert not recwarn
    with pytest.warns(torchleo.InputWarning, match="late echoes put about .% of the energy"):
        torchleo.simulate(small("dense-urban", keys))


@pytest.mark.parametrize(
    ("keys", "active", "echoes"),
    [
        ({"band": "ka", "line_of_sight": "never", "shadowing": False, "ris_k_factor_db": 3, "tap_fading": False}, 0, 0),
        ({"ris_echoes": False}, 0, 0),
        ({"ris_echoes": True}, 1, 0),
        ({"environment": "Rural", "ris_echoes": False}, 1, 1),
        ({"test_channel_file": "florence"}, 1, 1),
    ],
)
def test_what_counts_as_an_effect_and_as_echoes(keys, active, echoes):
    assert (Effects(**keys).active, Effects(**keys).has_echoes) == (active, echoes)


@pytest.mark.parametrize(
    ("preset", "keys", "cause"),
    [
        (
            "street",
            {"effects.tdl": "d", "effects.environment": "rural"},
            "effects.tdl and effects.environment each give",
        ),
        (
            "street",
            {"effects.environment": "rural", "effects.channel_file": "munich"},
            "effects.environment and effects.channel_file each give",
        ),
        ("ground", {"effects.environment": "urban"}, "effects.environment needs a satellite"),
    ],
)
def test_contradictions_are_refused(preset, keys, cause):
    with pytest.raises(torchleo.InputError, match=cause):
        torchleo.Scenario.load(preset, keys)


@pytest.mark.parametrize("preset", ["urban", "dense-urban", "traced-city"])
@pytest.mark.parametrize(("key", "value"), [("tdl", "c"), ("environment", "rural"), ("channel_file", "munich")])
def test_a_new_source_of_the_channel_replaces_that_of_the_base(preset, key, value):
    effects = torchleo.Scenario.load(preset, {f"effects.{key}": value}).effects
    sources = {"tdl": "none", "environment": "none", "channel_file": None, "test_channel_file": None, key: value}
    assert effects.model_dump(include=set(sources)) == sources
