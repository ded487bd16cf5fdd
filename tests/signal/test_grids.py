"""Resource grids other than the paper's, from the simulator through to the bound."""

import nr_link
import numpy as np
import numpy_baseline
import pytest
import scipy.io
import torch
from helpers import DATA, C, distance, oracle_frame, rms, sigmas, small, snapshots, variances_by_finite_differences
from hypothesis import given
from hypothesis import strategies as st

import torchleo
from torchleo import InputError, InputWarning
from torchleo.signal.bands import Bands
from torchleo.signal.grid import ResourceGrid
from torchleo.signal.numerology import Numerology

L, K = np.ogrid[:64, :500]
RNG = np.random.default_rng(0)
QPSK = 1j ** RNG.integers(4, size=(64, 500))
QAM = RNG.choice([-3, -1, 1, 3], (64, 500, 2)) @ [1, 1j]
GRIDS = {
    "guards, DC null, empty symbols, 16-QAM": QAM * ((K >= 24) & (K < 470) & (K != 250) & (L % 7 != 3)),
    "staggered comb of 2": QPSK * ((K + L) % 2 == 0),
    "staggered comb of 12": QPSK * ((K - 5 * L) % 12 == 0),
    "plain comb of 3, tiny": 1e-12 * QPSK * (K % 3 == 1),
    "every fourth symbol": QPSK * (L % 4 == 0),
    "hopping": QPSK * (K // 125 == L % 4),
    "one corner": QPSK * ((K < 200) & (L >= 30)),
}


def on_grid(folder, pilots, preset="street", overrides=None):
    np.savez(folder / "pilots.npz", pilots=pilots)
    return small(preset, {"radio.pilot_file": str(folder / "pilots.npz"), **(overrides or {})})


@given(seed=st.integers(0, 1000), width=st.integers(1, 9), share=st.floats(0.1, 1), cycles=st.floats(-0.1, 0.1))
def test_a_paths_response_is_its_matched_filter_sum(seed, width, share, cycles):
    rng, spacing = np.random.default_rng(seed), 60e3
    pilots = rng.normal(size=(12, 40, 2)) @ [1, 1j] * (rng.random((12, 40)) < share)
    bands = Bands.of(
        Numerology(2e9, spacing, 0.07, 40, 12), width, ResourceGrid.of(pilots[None]), torch.tensor(pilots[None])
    )
    focus, offsets = 20.0, (np.arange(40) - 19.5) * spacing / C
    delay = focus + cycles * C / (width * spacing)
    expected = np.zeros((12, bands.count), complex)
    for symbol, band in np.ndindex(expected.shape):
        cells = slice(band * width, (band + 1) * width)
        energy = np.abs(pilots[symbol, cells]) ** 2
        summed = energy @ np.exp(-2j * np.pi * (offsets[cells] * (delay - focus) + offsets[cells].mean() * focus))
        expected[symbol, band] = summed / np.sqrt(energy.sum() or 1)
    response = bands.response(
        torch.tensor([[delay]], dtype=torch.float64), torch.tensor([[focus]], dtype=torch.float64)
    )
    assert np.linalg.norm(bands.to_sums(response)[0].numpy() - expected) <= 2e-3 * np.linalg.norm(expected)


@pytest.mark.parametrize("name", GRIDS)
def test_frames_and_their_bound_are_those_of_the_plain_equations(name, tmp_path):
    frames, truth = torchleo.simulate(on_grid(tmp_path, GRIDS[name]), snr_db=60, seed=2, noise=False)
    frame = oracle_frame(frames, truth)
    expected = numpy_baseline.noise_free_samples(frame)
    assert np.linalg.norm(frame["samples"] - expected) < 1e-4 * np.linalg.norm(expected)
    assert np.linalg.norm(expected) ** 2 == pytest.approx(1e6, rel=0.01)

    def signal(values, gains):
        channel = numpy_baseline.channel_parameters(frame, values[:3], *values[3:])
        return numpy_baseline.samples_from_channel(frame, channel, gains * np.abs(frame["true_gains"]))

    user = np.array([*frame["true_position"], frame["true_clock_bias"], frame["true_cfo"]])
    variances = variances_by_finite_differences(
        signal, user, [1e-2] * 3 + [1e-11, 1e-10], np.exp(1j * np.angle(frame["true_gains"]))
    )
    bound = torchleo.crlb(frames, truth)
    found = [bound.position.item(), bound.clock_bias.item(), bound.cfo.item()]
    assert found == pytest.approx(np.sqrt([variances[:3].sum(), *variances[3:]]), rel=0.01, abs=0)


@pytest.mark.parametrize("name", GRIDS)
def test_ml_without_noise_is_exact_on_any_grid(name, tmp_path):
    # At this spacing the CFO spans most of a symbol's rate, so the grids' Doppler aliases are within the search.
    scenario = on_grid(tmp_path, GRIDS[name], overrides={"radio.carrier_hz": 8e9})
    frames, truth = torchleo.simulate(scenario, 6, 60, noise=False)
    fix = torchleo.locate(frames)
    # The estimators take the noise to be at least that of 100 dB, where the bound is a hundredth of this one.
    bound = torchleo.crlb(frames, truth)
    assert fix.ok.all() and (distance(fix, truth) < bound.position / 100).all()
    assert ((fix.cfo - truth.cfo).abs() < bound.cfo / 30).all()
    assert ((fix.clock_bias - truth.clock_bias).abs() < bound.clock_bias / 50).all()


@pytest.mark.slow
@pytest.mark.parametrize(("preset", "snr_db"), [("street", 62), ("street-beam", 55)])
def test_ml_and_bayes_reach_the_bound_with_guards_nulls_and_qam(preset, snr_db, tmp_path):
    frames, truth = torchleo.simulate(on_grid(tmp_path, next(iter(GRIDS.values())), preset), 400, snr_db)
    snapshot, bound = torchleo.acquire(frames), torchleo.crlb(frames, truth)
    fix = torchleo.locate(snapshot)
    assert fix.ok.all()
    assert rms(distance(fix, truth)) == pytest.approx(rms(bound.position), rel=0.1)
    assert rms(fix.clock_bias - truth.clock_bias) == pytest.approx(rms(bound.clock_bias), rel=0.1)
    assert rms(fix.cfo - truth.cfo) == pytest.approx(rms(bound.cfo), rel=0.1)
    assert rms(sigmas(torchleo.locate(snapshot[:100], "bayes"), truth[:100])) == pytest.approx(3**0.5, rel=0.15)


@pytest.mark.parametrize("name", list(GRIDS)[::2])
def test_the_shortcut_gives_the_long_ways_snapshot(name, tmp_path):
    scenario = on_grid(tmp_path, GRIDS[name], "urban")
    (short, _), (frames, _) = snapshots(scenario, 3, 110), torchleo.simulate(scenario, 3, 110)
    long = torchleo.acquire(frames)
    assert torch.equal(short.data == 0, long.data == 0)
    assert (short.data - long.data).norm() < 0.02 * long.data.norm()
    assert distance(torchleo.locate(short), torchleo.locate(long)).max() < 0.05


@pytest.mark.parametrize("effect", [{"effects.tdl": "d"}, {"effects.phase_noise_linewidth_hz": 1}, {"user.speed": 20}])
@pytest.mark.slow
def test_echoes_drift_and_motion_are_handled_on_a_comb(effect, tmp_path):
    frames, truth = torchleo.simulate(on_grid(tmp_path, GRIDS["staggered comb of 12"], overrides=effect), 12, 72)
    fix = torchleo.locate(frames)
    assert fix.ok.sum() >= 11 and sigmas(fix, truth)[fix.ok].max() < 5
    plain, _ = torchleo.simulate(small("street", effect), 12, 72)
    assert distance(fix, truth).median() < 1.5 * distance(torchleo.locate(plain), truth).median()


def test_pilots_may_differ_between_frames_and_change_in_place():
    frames, truth = torchleo.simulate(small(), 3, 70)
    pilots = torch.tensor(np.stack([QAM, QAM[::-1] * (K % 2), QPSK * (L % 2)]), dtype=torch.complex64)
    own = torchleo.synthesize(frames.setup, truth, pilots)
    assert distance(torchleo.locate(own), truth).max() < 5e-3
    alone = [
        torchleo.crlb(torchleo.synthesize(frames.setup[i], truth[i], pilots[i : i + 1]), truth[i]) for i in range(3)
    ]
    assert torch.allclose(torchleo.crlb(own, truth).position, torchleo.Bound.cat(alone).position)
    before = torchleo.crlb(frames, truth).position
    frames.pilots[0] *= 2
    assert torch.allclose(torchleo.crlb(frames, truth).position, before / 2)


def test_a_comb_that_makes_delays_ambiguous_is_named(tmp_path):
    frames, _ = torchleo.simulate(on_grid(tmp_path, QPSK * (K % 50 == 0)))
    with pytest.raises(InputError, match=r"comb of one subcarrier in 50.*±50 m"):
        torchleo.locate(frames, max_extra_path=60)
    torchleo.save_frames(tmp_path / "comb.npz", frames)
    with pytest.warns(InputWarning, match=r"clock bias is known only modulo 3\.333e-07 s"):
        torchleo.load_frames(tmp_path / "comb.npz")


def test_estimators_that_do_not_cover_a_grid_say_so(tmp_path):
    scenario = on_grid(tmp_path, GRIDS["hopping"])
    frames, _ = torchleo.simulate(scenario, 2, 65)
    with pytest.raises(InputError, match="unit modulus in every cell"):
        torchleo.locate(frames, "paper")
    learned = torchleo.locate(frames, DATA / "v1" / "shipped_weights.safetensors")
    assert set(learned.reasons) == set(torchleo.locate(frames, "regression").reasons) == {"outside the training range"}
    assert torch.equal(learned.position, torchleo.locate(frames, "bayes").position)
    assert torchleo.evaluate(scenario, snr_db=60, trials=2).estimators == ("ml", "bayes", "learned", "prior")


@pytest.mark.parametrize(
    ("comb", "mu", "identity", "offset"), [(2, 0, 0, 1), (4, 1, 4095, 3), (6, 0, 1024, 0), (12, 2, 77, 9)]
)
def test_the_prs_and_the_prefixes_are_those_of_the_standard(comb, mu, identity, offset):
    keys = {"subcarrier_spacing_hz": 15e3 * 2**mu, "subcarriers": 24, "symbols": 160, "prs_comb": comb}
    keys |= {"pilot_seed": identity, "prs_comb_offset": offset}
    frames, _ = torchleo.simulate(torchleo.Scenario.load("nr-ntn", {"radio": keys}))
    assert np.allclose(frames.pilots[0], nr_link.prs(mu, 160, 24, comb, identity, offset), atol=1e-7)
    assert frames.setup.numerology.symbol_starts[14 * 2**mu] == pytest.approx(1e-3, rel=1e-12)


def test_the_nr_preset_is_located_on_its_bound():
    frames, truth = torchleo.simulate("nr-ntn", 4, 70)
    fix, bound = torchleo.locate(frames), torchleo.crlb(frames, truth)
    assert fix.ok.all() and (distance(fix, truth) < 3 * bound.position).all()
    assert ((fix.cfo - truth.cfo).abs() < 4 * bound.cfo).all()


def test_the_transmit_power_is_that_of_the_symbols_with_pilots(tmp_path):
    plain, sparse = (
        torchleo.simulate(one, noise=False)[0]
        for one in (small(), on_grid(tmp_path, 7 * QAM * (K % 4 == 0) * (L < 32)))
    )
    assert rms(sparse.samples[:, :32].abs()) == pytest.approx(rms(plain.samples.abs()), rel=0.01)


def test_a_pilot_file_sets_the_size_and_lies_beside_its_scenario(tmp_path):
    scipy.io.savemat(tmp_path / "mine.mat", {"Pilots": QAM[:20].T})
    (tmp_path / "s.toml").write_text('base = "nr-ntn"\n[radio]\npilot_file = "mine.mat"\n')
    scenario = torchleo.Scenario.load(tmp_path / "s.toml")
    assert np.array_equal(torchleo.simulate(scenario)[0].pilots[0], QAM[:20])
    with pytest.raises(InputError, match=r"shape \[500, 20\], but radio.symbols is 21"):
        torchleo.Scenario.load(scenario, {"radio.symbols": 21})
    scipy.io.savemat(tmp_path / "mine.mat", {"pilots": 0 * QAM})
    with pytest.raises(InputError, match="not all 0"):
        torchleo.Scenario.load(tmp_path / "s.toml")


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"prs_symbols": 6}, "one of .4, 12."),
        ({"prs_first_symbol": 3}, "past the 14 symbols"),
        ({"subcarrier_spacing_hz": 20e3}, "15 kHz times"),
        ({"carrier_hz": 3e9}, "both set"),
        ({"cp_fraction": [0.1, 0.2]}, "2 values"),
        ({"cp_fraction": "long"}, "cp_fraction"),
        ({"pilot_file": "absent.npz"}, "no such file"),
    ],
)
def test_a_bad_radio_is_named(keys, cause):
    with pytest.raises(InputError, match=cause):
        torchleo.Scenario.load("nr-ntn", {"radio": keys})


def test_one_frames_comb_does_not_wrap_anothers_clock_bias():
    frames, truth = torchleo.simulate(small("street", {"user.max_clock_bias": 8e-6, "user.clock_bias": 5e-6}), 2, 70)
    own = torchleo.synthesize(frames.setup, truth, np.stack([QPSK, QPSK * (K % 4 == 1)]))
    assert torchleo.locate(own).clock_bias.tolist() == pytest.approx([5e-6, 5e-6 - 1 / (4 * 60e3)], abs=1e-10)
