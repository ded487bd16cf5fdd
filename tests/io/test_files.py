"""Frame files. Those read here are written by numpy, scipy, h5py and sigmf themselves."""

import functools
import json
import shutil

import h5py
import numpy as np
import numpy_baseline
import pytest
import scipy.io
import scipy.sparse
import sigmf
import torch
from helpers import DATA, SMALL_FLAGS, command, distance, oracle_frame, refusal, small
from hypothesis import given
from hypothesis import strategies as st

import torchleo
from torchleo import InputError
from torchleo.core.atomic import atomic_path
from torchleo.io.schema.arrays import GRIDS, PER_FRAME, arrays_from


def simulated(count, overrides=None, **arguments):
    frames, truth = torchleo.simulate(small("street-beam", overrides), count, 60, **arguments)
    return frames, truth, {**arrays_from(frames.setup, frames.pilots, truth), "samples": frames.samples.numpy()}


def with_matlabs_habits(arrays, vectors="column"):
    """K×L and N×L, the frame axis last, nothing with under two axes, and doubles throughout."""
    habitual = {}
    for name, values in arrays.items():
        values = values.swapaxes(-1, -2) if name in GRIDS else values
        if values.ndim > (2 if name in GRIDS else len(PER_FRAME.get(name, "x"))):
            values = np.moveaxis(values, 0, -1)
        if values.ndim < 2:
            values = values.reshape((-1, 1) if vectors == "column" else (1, -1))
        habitual[name] = values.astype(complex if values.dtype.kind == "c" else float)
    return habitual


def write_v73(path, arrays):
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, values in arrays.items():
            values = np.ascontiguousarray(values.T)
            file[name] = values.view([("real", float), ("imag", float)]) if values.dtype.kind == "c" else values
    with path.open("rb+") as file:
        file.write(b"MATLAB 7.3 MAT-file")


def assert_same(found, expected):
    assert torch.equal(found.samples.to(torch.complex64), expected.samples)
    for name in ("ris_profile", "ris_rotation", "ris_position", "sat_position", "sat_velocity"):
        assert torch.equal(getattr(found.setup, name), getattr(expected.setup, name))
    assert torch.equal(found.setup.prior.rough_fix, expected.setup.prior.rough_fix)
    assert torch.equal(found.setup.prior.region, expected.setup.prior.region)
    assert (found.setup.numerology, found.setup.search) == (expected.setup.numerology, expected.setup.search)


@pytest.mark.parametrize("count", [1, 2, 3, 5])
@pytest.mark.parametrize(
    "write", [scipy.io.savemat, functools.partial(scipy.io.savemat, do_compression=True), write_v73]
)
@pytest.mark.parametrize("habit", ["column", "row", "numpy"])
def test_matlab_files_hold_the_same_frames(count, write, habit, tmp_path):
    frames, truth, arrays = simulated(count, {"ris.yaw_deg": 10, "ris.shape": [5, 4]})
    path = tmp_path / "frames.v2.mat"
    write(
        path,
        with_matlabs_habits(arrays, habit)
        if habit != "numpy"
        else {name: np.atleast_2d(values).astype(np.result_type(values, float)) for name, values in arrays.items()},
    )
    assert_same(torchleo.load_frames(path), frames)
    assert torch.equal(torchleo.load_truth(path).gains, truth.gains)


@pytest.mark.parametrize("write", [np.savez, np.savez_compressed])
@pytest.mark.parametrize("order", ["C", "F"])
def test_npz_files_are_read_a_block_at_a_time(write, order, tmp_path):
    frames, _, arrays = simulated(5)
    write(tmp_path / "frames.npz", **{name.upper(): np.asarray(values, order=order) for name, values in arrays.items()})
    with torchleo.FrameFile(tmp_path / "frames.npz") as file:
        assert_same(file.read(slice(3, 5))[0], frames[3:5])
        assert_same(file.read(slice(1, 2))[0], frames[1])


@pytest.mark.parametrize(("name", "options"), [("a.npz", {}), ("a.mat", {}), ("a.mat", {"mat_version": "7.3"})])
@pytest.mark.parametrize("count", [1, 3])
def test_our_own_files_read_back_even_with_square_shapes(name, options, count, tmp_path):
    frames, truth, _ = simulated(
        count, {"radio.subcarriers": 9, "radio.symbols": 9, "ris.shape": [3, 3], "ris.yaw_deg": 9}
    )
    torchleo.save_frames(tmp_path / name, frames, truth, **options)
    assert_same(torchleo.load_frames(tmp_path / name), frames)
    assert torch.equal(torchleo.load_truth(tmp_path / name).position, truth.position)
    if name.endswith(".mat") and not options:
        assert np.array_equal(scipy.io.loadmat(tmp_path / name)["samples"][:, :, 0], frames.samples[0].T)


def test_an_ambiguous_orientation_is_said_and_settled_by_a_flag(tmp_path, capsys):
    frames, _, arrays = simulated(1, {"radio.subcarriers": 100, "radio.symbols": 100})
    scipy.io.savemat(tmp_path / "square.mat", with_matlabs_habits({**arrays, "samples": arrays["samples"][0]}))
    assert "ambiguous" in (message := refusal(capsys, "locate", tmp_path / "square.mat")) and "--layout" in message
    assert_same(torchleo.load_frames(tmp_path / "square.mat", layout="matlab"), frames)


def exact_recording(frame, size, lead_in):
    """Equations (1) to (3) sampled without a break from before the frame to after it, tuned to subcarrier K/2."""
    symbols, count = frame["pilots"].shape
    spacing, period = frame["subcarrier_spacing_hz"], 1.07 / frame["subcarrier_spacing_hz"]
    channel = numpy_baseline.channel_parameters(
        frame, frame["true_position"], frame["true_clock_bias"], frame["true_cfo"]
    )
    delays = channel[:2] - np.round(channel[0] * spacing) / spacing
    time = np.arange(-lead_in, round((symbols + 2) * period * size * spacing)) / (size * spacing)
    gains = [np.ones(symbols), numpy_baseline.ris_gain(frame, numpy_baseline.unit(*channel[4:]))]
    iq = np.zeros(len(time), complex)
    for alpha, gain, delay, doppler in zip(frame["true_gains"], gains, delays, channel[2:4], strict=True):
        sent = time - delay + doppler * time
        for symbol in range(symbols):
            within = sent - symbol * period
            on = (within >= -0.07 / spacing) & (within < 1 / spacing)
            tones = np.exp(2j * np.pi * np.outer(within[on], np.arange(count) * spacing)) @ frame["pilots"][symbol]
            iq[on] += alpha * gain[symbol] * tones * np.exp(2j * np.pi * frame["carrier_hz"] * doppler * time[on])
    return iq * np.exp(-2j * np.pi * count / 2 * spacing * time) / np.sqrt(count), time[0]


@pytest.fixture(scope="module")
def recorded():
    radio = {"radio.subcarriers": 200, "radio.subcarrier_spacing_hz": 150e3, "radio.symbols": 48, "user.cfo_ppm": 50}
    return simulated(1, radio, noise=False)


def write_sigmf(folder, recorded, size=200, datatype="cf32_le", lead_in=777, header=0, rate=None, timed=True, snr=True):
    frames, truth, arrays = recorded
    iq, start = exact_recording(oracle_frame(frames, truth), size, lead_in)
    iq[: lead_in // 2] += np.random.default_rng(0).normal(size=lead_in // 2) * np.abs(iq).mean()
    parts = (
        iq.view(float).astype("<f4")
        if datatype == "cf32_le"
        else (iq.view(float) * 3e4 / np.abs(iq).max()).round().astype("<i2")
    )
    (folder / "pass.3.sigmf-data").write_bytes(b"h" * header + parts.tobytes())
    recording = sigmf.SigMFFile(global_info={"core:datatype": datatype, "core:sample_rate": rate or size * 150e3})
    capture = {"core:frequency": 2.015e9, "core:header_bytes": header} | (
        {"torchleo:start_time": start} if timed else {}
    )
    recording.add_capture(0, capture)
    (folder / "pass.3.sigmf-meta").write_text(recording.dumps())
    np.savez(folder / "pass.3.geometry.npz", **{name: values for name, values in arrays.items() if name != "samples"})
    return folder / "pass.3.sigmf-meta"


@pytest.mark.parametrize(
    "options", [{}, {"datatype": "ci16_le", "header": 37, "lead_in": 9001}, {"size": 300, "lead_in": 175}]
)
def test_a_sigmf_recording_gives_the_same_fix(options, recorded, tmp_path):
    frames, truth, _ = recorded
    fix, bound = (
        torchleo.locate(torchleo.load_frames(write_sigmf(tmp_path, recorded, **options))),
        torchleo.crlb(frames, truth),
    )
    assert fix.ok.all() and distance(fix, truth) < 0.3 * bound.position
    assert (fix.clock_bias - truth.clock_bias).abs() < bound.clock_bias
    assert (fix.cfo - truth.cfo).abs() < bound.cfo


def test_sigmf_counts_may_be_written_with_a_point(recorded, tmp_path):
    meta = write_sigmf(tmp_path, recorded, header=8)
    clean = torchleo.load_frames(meta)
    meta.write_text(json.dumps(json.loads(meta.read_text(), parse_int=float)))
    assert torch.equal(torchleo.load_frames(meta).samples, clean.samples)
    meta.write_bytes(b'{"global": "caf\xe9"}')
    with pytest.raises(InputError, match="line 1 is not UTF-8") as error:
        torchleo.load_frames(meta)
    assert str(error.value).count(meta.name) == 1


def test_sigmf_without_timing_warns_and_with_the_wrong_rate_names_the_right_one(recorded, tmp_path, capsys):
    code, out, err = command(capsys, "locate", write_sigmf(tmp_path, recorded, timed=False), "--json")
    assert code == 0 and "clock bias means nothing" in err
    assert np.allclose(json.loads(out)["position"], recorded[1].position[0], atol=0.05)
    assert "band of 30000000 Hz" in refusal(capsys, "locate", write_sigmf(tmp_path, recorded, rate=25e6))
    (tmp_path / "pass.3.geometry.npz").unlink()
    assert "pass.3.geometry.npz" in refusal(capsys, "locate", tmp_path / "pass.3.sigmf-data")


def test_our_sigmf_export_is_the_exact_waveform(recorded, tmp_path):
    frames, truth, _ = recorded
    torchleo.save_frames(tmp_path / "out.sigmf-meta", frames, truth)
    recording = sigmf.sigmffile.fromfile(tmp_path / "out.sigmf-meta")
    iq, (expected, start) = recording.read_samples(), exact_recording(oracle_frame(frames, truth), 200, 400)
    first = round((recording.get_captures()[0]["torchleo:start_time"] - start) * 30e6)
    # The RIS path's symbols change a few samples after the direct path's, which the export does not follow.
    assert np.quantile(np.abs(iq - expected[first : first + len(iq)]), 0.97) < 1e-3 * np.abs(iq).mean()


@pytest.mark.parametrize(
    ("overrides", "options"), [({}, {"datatype": "ci16"}), ({"radio.subcarriers": 318, "radio.pilots": "ones"}, {})]
)
def test_noisy_frames_survive_sigmf(overrides, options, tmp_path):
    frames, truth, _ = simulated(2, overrides)
    torchleo.save_frames(tmp_path / "out.sigmf", frames, truth, **options)
    before, after = torchleo.locate(frames), torchleo.locate(torchleo.load_frames(tmp_path / "out.sigmf"))
    assert (distance(after, before) < 0.1 * torchleo.crlb(frames, truth).position).all()
    assert (after.clock_bias - before.clock_bias).abs().max() < 5e-11


@pytest.mark.parametrize(
    ("name", "change", "cause"),
    [
        ("pilots", None, "pilots cannot be found"),
        ("samples", lambda values: values.real, "samples holds real"),
        ("samples", lambda values: values.ravel(), "samples has the shape"),
        ("pilots", lambda values: values[:, :-1], "pilots has the shape"),
        ("pilots", lambda values: 0 * values, "pilots are all 0"),
        ("pilots", lambda values: np.array([{"a": 1}]), "pilots holds pickled"),
        ("ris_profile", lambda values: values[..., :-1], "ris_profile has the shape"),
        ("ris_profile", lambda values: np.angle(values), "not phases"),
        ("ris_shape", lambda values: [10, 10.5], "ris_shape"),
        ("ris_shape", lambda values: [1000, 1000], "limit"),
        ("ris_rotation", lambda values: 2 * values, "ris_rotation is no rotation"),
        ("ris_rotation", lambda values: np.diag([-1.0, 1, 1]), "ris_rotation is a reflection"),
        ("ris_position", lambda values: [0, np.nan, 0], "ris_position holds NaN"),
        ("ris_position", lambda values: [0, 1], "ris_position has the shape"),
        ("sat_position", lambda values: values / 1e3, "sat_position .* kilometres"),
        ("sat_position", lambda values: values * [1, 1, -1], "under the horizon"),
        ("sat_velocity", lambda values: values / 1e3, "sat_velocity .* km/s"),
        ("carrier_hz", lambda values: 2.0, "carrier_hz"),
        ("carrier_hz", lambda values: [2e9, 3e9], "carrier_hz differs"),
        ("true_position", lambda values: -values, "true_position is behind"),
        ("prior_high", None, "prior_high"),
        ("format_version", lambda values: 3, "format_version is 3"),
    ],
)
def test_a_bad_array_is_named(name, change, cause, tmp_path):
    arrays = simulated(2, {"radio.subcarriers": 8, "radio.symbols": 6})[2]
    values = arrays.pop(name)
    np.savez(tmp_path / "bad.npz", **arrays, **({name: change(values)} if change else {}))
    with pytest.raises(InputError, match=f"bad.npz: .*{cause}"):
        torchleo.load_frames(tmp_path / "bad.npz")


def test_a_huge_array_is_refused_before_it_is_read(tmp_path):
    arrays = with_matlabs_habits(simulated(1, {"radio.subcarriers": 8, "radio.symbols": 6})[2])
    write_v73(
        tmp_path / "huge.mat", {name: values for name, values in arrays.items() if name not in ("samples", "pilots")}
    )
    with h5py.File(tmp_path / "huge.mat", "r+") as file:
        for name in ("samples", "pilots"):
            file.create_dataset(name, (6, 10**10), "c8", chunks=(1, 1000))
    with pytest.raises(InputError, match="limit"):
        torchleo.load_frames(tmp_path / "huge.mat")


V1_FRAMES = ["frames.npz", "frames-v5.mat", "frames-v73.mat", "frames.sigmf-meta"]


@pytest.mark.parametrize("name", V1_FRAMES)
def test_files_of_version_1_open_whole(name):
    frames, truth = torchleo.load_frames(DATA / "v1" / name), torchleo.load_truth(DATA / "v1" / name)
    assert frames.samples.shape == (2, 16, 32) and frames.setup.prior.rough_fix.shape == (2, 3)
    assert frames.setup.sat_acceleration is not None
    assert (distance(torchleo.locate(frames, "bayes"), truth) < 4 * torchleo.crlb(frames, truth).position).all()


@pytest.mark.parametrize("name", [*V1_FRAMES, "frames.sigmf-data", "frames.geometry.npz"])
@given(place=st.floats(0, 1, exclude_max=True), damage=st.one_of(st.none(), st.binary(min_size=1, max_size=4)))
@pytest.mark.slow
def test_a_damaged_file_gives_frames_or_a_message(name, place, damage, tmp_path_factory):
    folder = shutil.copytree(DATA / "v1", tmp_path_factory.mktemp("damaged"), dirs_exist_ok=True)
    content = (folder / name).read_bytes()
    at = int(place * len(content))
    (folder / name).write_bytes(content[:at] + (b"" if damage is None else damage + content[at + len(damage) :]))
    try:
        frames = torchleo.load_frames(folder / (name if name in V1_FRAMES else "frames.sigmf-meta"))
    except InputError as error:
        assert "frames" in str(error)
    else:
        assert frames.samples.shape[1:] == (16, 32)


@pytest.mark.parametrize("part", [0, 1])
def test_a_damaged_type_tag_is_a_message_and_not_a_crash(part, tmp_path):
    content = bytearray((DATA / "v1" / "frames-v5.mat").read_bytes())
    # After the name come the real part's tag and its 2 × 16 × 32 singles, then the imaginary part's.
    content[content.index(b"samples\0") + 8 + part * (8 + 4096) + 1] = 0x39
    (tmp_path / "bad.mat").write_bytes(content)
    with pytest.raises(InputError, match="samples is damaged"):
        torchleo.load_frames(tmp_path / "bad.mat")


def test_a_v5_array_that_holds_more_than_its_shape_says_is_not_read(tmp_path):
    content = bytearray((DATA / "v1" / "frames-v5.mat").read_bytes())
    content[content.index(b"samples\0") + 15] = 0x7F
    (tmp_path / "bad.mat").write_bytes(content)
    with pytest.raises(InputError, match=r"samples .*larger than its shape"):
        torchleo.load_frames(tmp_path / "bad.mat")


def test_a_sparse_logical_array_is_refused_by_name(tmp_path):
    arrays = with_matlabs_habits(simulated(1)[2])
    scipy.io.savemat(tmp_path / "bad.mat", {**arrays, "ris_rotation": scipy.sparse.eye(3, dtype=bool)})
    with pytest.raises(InputError, match=r"ris_rotation .*full numeric array"):
        torchleo.load_frames(tmp_path / "bad.mat")


def test_nothing_is_overwritten_unasked_or_left_half_written(tmp_path, capsys):
    path = tmp_path / "mine.npz"
    path.write_text("precious")
    assert "exists already" in refusal(capsys, "simulate", "street", "--out", path)
    with pytest.raises(KeyboardInterrupt), atomic_path(path, overwrite=True) as partial:
        partial.write_text("half")
        raise KeyboardInterrupt
    assert path.read_text() == "precious" and list(tmp_path.iterdir()) == [path]
    assert command(capsys, "simulate", "street", "--out", path, "--overwrite", *SMALL_FLAGS)[0] == 0
    assert len(torchleo.load_frames(path)) == 1
