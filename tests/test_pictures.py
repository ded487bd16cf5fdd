"""The pictures of a scene and of a frame, against the geometry worked out by hand."""

import numpy as np
import pytest
import torch
from helpers import command, refusal, small
from matplotlib.figure import Figure

import torchleo
from torchleo.pictures.marks import ellipse_95


def curves(axes):
    return {line.get_label(): line for line in axes.lines}


@pytest.mark.parametrize(
    ("preset", "overrides", "surface"),
    [
        ("street", {"ris.yaw_deg": 20, "satellite.azimuth_deg": 100, "ris.shape": [12, 6]}, 0),
        ("street", {"user.speed": 25, "effects.phase_noise_linewidth_hz": 5}, 0),
        ("near-field", {}, 0),
        ("two-ris", {}, 1),
    ],
)
def test_the_peaks_lie_at_the_true_delay_and_direction(preset, overrides, surface):
    frames, truth = torchleo.simulate(small(preset, overrides), 2, 70)
    delay, direction = Figure().subplots(2)
    torchleo.plot_frame(
        frames, None, truth, frame=1, panels=["delay", "direction"], surface=surface, ax=[delay, direction]
    )
    setup, user = frames.setup.surfaces[surface], truth.position[1].numpy()
    ris, satellite = setup.ris_position[1].numpy(), setup.sat_position[1].numpy()
    extra = np.linalg.norm(satellite - ris) + np.linalg.norm(ris - user) - np.linalg.norm(satellite - user)
    for name, expected in (("Direct path", 0), (f"Path through {'RIS 2' if surface else 'the RIS'}", extra)):
        lengths, energies = curves(delay)[name].get_data()
        assert float(lengths[np.argmax(energies)]) == pytest.approx(expected, abs=0.6)
    # The peak's height is that path's share of the energy, less what the sub-bands lose.
    assert energies.max() == pytest.approx(curves(delay)["True paths, echoes included"].get_ydata()[1 + surface], abs=2)
    x, y, z = (user - ris) @ setup.ris_rotation[1].numpy()
    expected, image = np.degrees([np.arctan2(y, x), np.arctan2(z, np.hypot(x, y))]), direction.images[0].get_array()
    row, column = np.unravel_index(image.argmax(), image.shape)
    assert (np.array([column, row]) + 0.5) * 180 / len(image) - [0, 90] == pytest.approx(expected, abs=1.5)
    assert curves(direction)["True position"].get_xydata()[0] == pytest.approx(expected)


def test_the_ellipse_holds_95_percent():
    covariance = np.array([[4.0, -1.7], [-1.7, 1.0]])
    points = np.random.default_rng(0).multivariate_normal([3, 1], covariance, 20_000)
    ellipse = ellipse_95(np.array([3, 1]), covariance)
    # The standard error is 0.0015.
    inside = np.linalg.norm(ellipse.get_patch_transform().inverted().transform(points), axis=1) <= 1
    assert inside.mean() == pytest.approx(0.95, abs=0.005)


def test_a_frame_without_a_position_says_why():
    frames, _ = torchleo.simulate(small(), 1, 60)
    frames.samples[0, 3, 3] = torch.nan
    figure = torchleo.plot_frame(frames)
    assert figure._repr_png_()[0].startswith(b"\x89PNG") and figure.axes[3].get_title().endswith("non-finite samples")
    assert "Fix" not in [text.get_text() for text in figure.legends[0].get_texts()]


@pytest.mark.parametrize(
    ("preset", "source"), [("paper-beam", "45° up"), ("two-ris", "RIS 2"), ("ground", "Transmitter")]
)
def test_the_paths_of_a_scene_meet_at_the_user(preset, source):
    [axes] = torchleo.plot_scene(preset).axes
    user = tuple(curves(axes)["User"].get_xydata()[0])
    arriving = [text for text in axes.texts if not text.get_text() and text.xy == pytest.approx(user)]
    assert len(arriving) == 1 + len(torchleo.Scenario.load(preset).surfaces)
    assert any(source in text.get_text() for text in axes.texts)


@pytest.mark.parametrize(
    ("options", "cause"),
    [({"frame": 2}, "from 0 to 1"), ({"panels": "delays"}, "did you mean delay"), ({"surface": 1}, "from 0 to 0")],
)
def test_a_picture_that_cannot_be_drawn_names_the_cause(options, cause):
    frames, truth = torchleo.simulate(small(), 2, 60)
    with pytest.raises(torchleo.InputError, match=cause):
        torchleo.plot_frame(frames, **options)
    with pytest.raises(torchleo.InputError, match="2 frames, and the truth has 1"):
        torchleo.plot_scene(frames, truth[:1])


def test_an_argument_in_the_wrong_place_is_named():
    both = torchleo.simulate(small(), 1, 60, render=False)
    for call, cause in (
        (lambda: torchleo.plot_frame(*both), "fix takes Fix, not Truth"),
        (lambda: torchleo.plot_frame(both), "frames takes Frames, not tuple"),
        (lambda: torchleo.plot_scene("street", frame=1.5), "frame takes int"),
    ):
        with pytest.raises(torchleo.InputError, match=cause):
            call()


@pytest.mark.parametrize("fuse", [False, True])
def test_locate_draws_the_fix_that_it_prints(fuse, tmp_path, capsys, monkeypatch):
    drawn, path = [], tmp_path / "frames.npz"
    monkeypatch.setattr("torchleo.core.plotting.save_figure", lambda figure, *_: drawn.append(figure))
    torchleo.save_frames(path, *torchleo.simulate(small("street", {"user.position": [1, 9, 1.5]}), 3, 60))
    code, out, _ = command(capsys, "locate", path, "--plot", tmp_path / "a.png", "--plot-frame", 2, *["--fuse"] * fuse)
    printed, marks = [float(cell) for cell in out.splitlines()[-1].split(",")[3:5]], curves(drawn[0].axes[3])
    assert code == 0 and marks["Fix"].get_xydata()[0] == pytest.approx(printed, abs=1e-3)
    assert list(marks["True position"].get_xydata()[0]) == [1, 9]
    options = ["--plot", tmp_path / "a.png", "--plot-frame", 3, "--out", tmp_path / "fixes.csv"]
    assert "from 0 to 2" in refusal(capsys, "locate", path, *options) and not (tmp_path / "fixes.csv").exists()


def test_the_commands_write_a_picture_and_replace_none(tmp_path, capsys):
    picture = tmp_path / "scene.svg"
    assert command(capsys, "scenario", "street", "--plot", picture)[0] == 0 and "<svg" in picture.read_text()
    for start in (["scenario", "street"], ["locate", "frames.npz"]):
        assert "exists already" in refusal(capsys, *start, "--plot", picture)
        assert ".png, .pdf or .svg" in refusal(capsys, *start, "--plot", tmp_path / "scene.jpg")
    assert "goes with --plot" in refusal(capsys, "locate", "frames.npz", "--plot-frame", 1)
    assert "needs a scenario" in refusal(capsys, "scenario", "--plot", picture)
