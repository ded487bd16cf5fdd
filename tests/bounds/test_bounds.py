import numpy as np
import numpy_baseline
import pytest
import torch
from helpers import (
    C,
    bound_by_finite_differences,
    distance,
    oracle_frame,
    rms,
    small,
    snapshots,
    variances_by_finite_differences,
)

import torchleo


@pytest.mark.parametrize(
    "overrides",
    [
        {},
        {"ris.profile": "beam", "ris.yaw_deg": 15, "ris.roll_deg": 30, "ris.shape": [7, 4]},
        {"radio.symbols": 4},
        {"ris.spacing": [0.04, 0.1], "transmitter.position": [-20, 15, 3]},
        {"radio.symbols": 5, "radio.pilots": "ones"},
        {"radio.symbols": 16, "radio.pilots": "ones"},
        {"radio.carrier_hz": 1.5e8, "radio.subcarriers": 401},
    ],
)
def test_the_bound_equals_that_of_the_whole_frames_jacobian(overrides):
    frames, truth = torchleo.simulate(small("street", overrides), snr_db=50, seed=2)
    frame, bound = oracle_frame(frames, truth), torchleo.crlb(frames, truth)
    user = np.array([*frame["true_position"], frame["true_clock_bias"], frame["true_cfo"]])

    def channel_of(values):
        return numpy_baseline.channel_parameters(frame, values[:3], *values[3:])

    def signal(channel, gains):
        return numpy_baseline.samples_from_channel(frame, channel, gains)

    gains = frame["true_gains"]
    of_user = variances_by_finite_differences(
        lambda values, gains: signal(channel_of(values), gains), user, [1e-2] * 3 + [1e-11, 1e-10], gains
    )
    of_channel = variances_by_finite_differences(
        signal, channel_of(user), [1e-11] * 2 + [1e-10] * 2 + [1e-4] * 2, gains
    )
    found = [bound.position.item(), bound.clock_bias.item(), bound.cfo.item()]
    assert found == pytest.approx(np.sqrt([of_user[:3].sum(), *of_user[3:]]), rel=4e-3, abs=0)
    assert bound.channel.stacked()[0].tolist() == pytest.approx(np.sqrt(of_channel), rel=4e-3, abs=0)
    assert bound.reasons == ["ok"]


@pytest.mark.parametrize("overrides", [{}, {"transmitter.position": [-9, 12, 14]}, {"ris.spacing": [0.1, 0.09]}])
def test_a_moving_users_bound_equals_that_of_the_simulators_jacobian(overrides):
    frames, truth = torchleo.simulate(
        small("street", {"user.speed": 30, "radio.subcarrier_spacing_hz": 15e3, **overrides}), snr_db=60
    )

    bound = torchleo.crlb(frames, truth)
    found = [bound.position.item(), bound.clock_bias.item(), bound.cfo.item()]
    assert found == pytest.approx(bound_by_finite_differences(frames, truth), rel=0.03, abs=0)


@pytest.mark.parametrize(
    ("overrides", "reason", "still_known"),
    [
        ({"ris.profile": "fixed"}, "directions", "ris_delay"),
        ({"ris.shape": [1, 1]}, "directions", "ris_delay"),
        ({"radio.symbols": 1}, "directions", "ris_delay"),
        ({"radio.subcarriers": 1}, "too few subcarriers", "azimuth"),
        ({"effects.ris_blockage_db": float("inf")}, "no signal", "direct_delay"),
    ],
)
def test_what_cannot_be_known_has_an_infinite_bound_and_a_reason(overrides, reason, still_known):
    frames, truth = torchleo.simulate(small("street", overrides), count=6, snr_db=90)
    bound = torchleo.crlb(frames, truth)
    assert bound.clock_bias.isinf().all()
    assert all(reason in text for text in bound.reasons)
    assert getattr(bound.channel, still_known).isfinite().all()
    # With one subcarrier the two Dopplers still give a range, though one that is metres off even at 90 dB.
    assert (bound.position > 5 if still_known == "azimuth" else bound.position.isinf()).all()


def test_one_profile_turned_by_a_phase_each_symbol_is_still_one_profile():
    frames, truth = torchleo.simulate(small("street", {"ris.profile": "fixed"}), count=4, snr_db=80)
    turned = frames.setup.ris_profile * torch.exp(1j * torch.arange(64.0).square())[:, None]
    assert torchleo.crlb(frames.replace(setup=frames.setup.replace(ris_profile=turned)), truth).position.isinf().all()


def test_the_ground_preset_has_the_bound_of_keykhosravi_et_al():
    assert rms(torchleo.crlb(*torchleo.simulate("ground", 8)).position) == pytest.approx(0.089, rel=0.05)


def test_a_very_weak_path_still_has_its_finite_bound():
    strong, weak = (
        torchleo.simulate(small("street", {"effects.ris_blockage_db": loss}), snr_db=60) for loss in (20, 120)
    )
    assert (torchleo.crlb(*weak).position / torchleo.crlb(*strong).position).item() == pytest.approx(1e5, rel=0.01)


@pytest.mark.parametrize("preset", ["street", "street-beam"])
def test_the_snapshot_keeps_the_frames_information(preset):
    frames, truth = torchleo.simulate(preset, count=12, snr_db=60)
    whole, summed = torchleo.crlb(frames, truth), torchleo.crlb(torchleo.acquire(frames), truth)
    for name in ("position", "clock_bias", "cfo"):
        ratio = getattr(summed, name) / getattr(whole, name)
        assert ratio.min() > 0.999 and ratio.max() < 1.02


def test_with_a_true_model_the_misspecified_bound_is_the_crlb():
    matched = torchleo.crlb(*snapshots(small("street-beam"), 8, 60))
    found = torchleo.mcrb(small("street-beam"), 8, 60)
    for name in ("position", "clock_bias", "cfo"):
        assert torch.allclose(getattr(found, name), getattr(matched, name), rtol=0.02, atol=0)


def test_an_ephemeris_error_goes_into_the_clock_bias():
    scenario = small("street", {"effects.sat_position_error": 30})
    frames, truth = torchleo.simulate(scenario, count=6, snr_db=80)
    longer = C * (truth.paths.delay[:, 0] - truth.clock_bias) - (frames.setup.sat_position - truth.position).norm(
        dim=-1
    )
    assert torch.allclose(C * torchleo.mcrb(scenario, 6, 80).clock_bias, longer.abs(), atol=0.05)


@pytest.mark.parametrize("effect", [{"effects.failed_pixels": 0.2}, {"effects.ris_orientation_error_deg": 1.0}])
@pytest.mark.slow
def test_ml_reaches_the_misspecified_bound(effect):
    scenario = small("street", effect)
    observed, truth = snapshots(scenario, 192, 80)
    error, bound = rms(distance(torchleo.locate(observed), truth)), rms(torchleo.mcrb(scenario, 192, 80).position)
    assert error == pytest.approx(bound, rel=0.15)
    assert bound > 1.5 * rms(torchleo.crlb(observed, truth).position)
