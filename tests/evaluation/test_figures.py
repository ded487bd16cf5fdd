"""What the figures of a comparison show, read back from their artists."""

import itertools

import numpy as np
import pytest
from helpers import DATA, small
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

import torchleo
from torchleo.core.log_axes import label_plainly
from torchleo.core.plotting import new_figure
from torchleo.evaluation.swept_results import SweptResults


def made(scales, levels, key="snr_db", overrides=None, **bounds):
    """Results whose estimators err by these multiples of one draw, which falls by 20 dB a decade from 1 m at 50 dB."""
    scenario = small("street", {f"sweep.{key}": levels, "sweep.trials": 40, **(overrides or {})})
    sigma = 10 ** ((50 - np.array(levels, float)) / 20)[:, None, None] * np.ones((1, 40, 1))
    draw = np.random.default_rng(0).normal(size=(40, 1, 11))
    errors = sigma[..., None] * np.array(list(scales.values()))[:, None] * draw
    frames = {"errors": errors, "sigmas": errors[..., :3] ** 2, "status": np.zeros(errors.shape[:3], int)}
    frames |= {name: sigma * factor * np.ones(9) for name, factor in ({"crlb": 0.5} | bounds).items()}
    return torchleo.Results(scenario, tuple(scales), 0, frames | {"snr_db": 50 - 20 * np.log10(sigma[..., 0])})


def swept(key, values, settings=None, levels=(60,)):
    parts = [
        made({"ml": n, "bayes": n / 2}, list(levels), overrides={key: one})
        for n, one in enumerate(settings or values, 1)
    ]
    return SweptResults.of(key, values, parts)


def curves(axes):
    return {line.get_label(): line for line in axes.lines}


def notes(figure):
    return " ".join(" ".join(text.get_text() for text in figure.texts).split())


def overprinted(figure):
    """Pairs of tick labels that touch, and anything that leaves the figure."""
    FigureCanvasAgg(figure).draw()
    found = []
    for axis in (axis for axes in figure.axes for axis in (axes.xaxis, axes.yaxis)):
        low, high = sorted(axis.get_view_interval())
        ticks = [tick.label1 for tick in axis.get_major_ticks() if low <= tick.get_loc() <= high]
        level = [label for label in ticks if label.get_visible() and label.get_text() and not label.get_rotation()]
        pairs = itertools.pairwise(level)
        found += [(a, b) for a, b in pairs if a.get_window_extent().overlaps(b.get_window_extent())]
    for artist in (*figure.texts, *figure.legends):
        box = artist.get_window_extent()
        found += [artist] if box.x0 < -1 or box.x1 > figure.bbox.x1 + 1 else []
    return found


def test_the_curves_are_the_rows_on_a_column_with_readable_names():
    results = made({"ml": 1, "_$mine": 3}, [70, 50, 60], "tx_power_dbm")
    figure = results.plot(quantity="clock_bias")
    [axes], rows = figure.axes, results.column("rmse", "ml", "clock_bias")
    assert curves(axes)["Maximum likelihood"].get_xydata() == pytest.approx(np.c_[[50, 60, 70], 1e9 * rows[[1, 2, 0]]])
    assert (axes.get_xlabel(), axes.get_ylabel()) == ("Transmit power (dBm)", "Clock bias RMSE (ns)")
    legend = [text.get_text() for text in figure.legends[0].get_texts()]
    assert legend == ["Maximum likelihood", r" _\$mine", "95% interval", "CRLB"]
    assert figure.get_figwidth() == 3.5 and not figure.get_suptitle() and "resampling" in notes(figure)
    assert results.plot(title=True, notes=False).get_suptitle() == "street, 40 trials a point"


def test_drawing_on_own_axes_changes_nothing_else():
    figure = Figure(figsize=(5, 2))
    left, right = figure.subplots(1, 2)
    right.plot([50, 60], [1, 1], label="theirs")
    results = made({"ml": 1, "bayes": 2}, [50, 60])
    assert results.plot(ax=right, estimators=["bayes"], bounds=[], statistic="p90", labels={"bayes": "$B$"}) is figure
    assert [text.get_text() for text in right.get_legend().get_texts()] == ["theirs", "$B$"]
    assert list(curves(right)["$B$"].get_ydata()) == list(results.column("p90", "bayes"))
    assert not left.lines and not figure.texts and list(figure.get_size_inches()) == [5, 2]


def test_a_curve_under_another_still_shows_and_is_named():
    figure = made({"ml": 3, "bayes": 1, "learned": 1}, [50, 60, 70]).plot()
    lines = curves(figure.axes[0])
    under, over, apart = (lines[name] for name in ("Bayesian", "Learned refinement", "Maximum likelihood"))
    assert under.get_linewidth() > over.get_linewidth() + 1 and apart.get_linewidth() == over.get_linewidth()
    assert "Bayesian and Learned refinement agree within 1%" in notes(figure)


@pytest.mark.parametrize(
    ("bounds", "said"),
    [
        ({"mcrb": 20}, "misspecified bound"),
        ({"crlb": 70, "crlb_tied": 0.5}, "ties them"),
        ({"crlb": 9}, "pass under the CRLB"),
    ],
)
def test_an_estimator_under_a_bound_is_explained(bounds, said):
    assert said in notes(made({"ml": 1}, [50, 60], **bounds).plot(quantity="ris_doppler"))
    assert said not in notes(made({"ml": 1}, [50, 60], mcrb=0.5, crlb_tied=0.5).plot(quantity="ris_doppler"))


@pytest.mark.parametrize(
    ("key", "values", "settings", "label", "places", "scale"),
    [
        ("satellite.altitude", [9e5, 5e5, 7e5], None, "Satellite altitude (km)", [500, 700, 900], "linear"),
        ("radio.subcarriers", [125, 250, 500], None, "Subcarriers", [125, 250, 500], "log"),
        ("ris.shape", ["4x4", "8x4", "8x8"], [[4, 4], [8, 4], [8, 8]], "RIS elements", [16, 32, 64], "log"),
        (
            "user.position",
            ["[0, 6, 2]", "[0, 15, 2]"],
            [[0, 6, 2], [0, 15, 2]],
            "Distance from the RIS (m)",
            [10, 17],
            "linear",
        ),
    ],
)
def test_a_swept_key_has_its_own_axis_and_unit(key, values, settings, label, places, scale):
    results = swept(key, values, settings)
    axes = results.plot().axes[0]
    x, y = curves(axes)["Bayesian"].get_data()
    assert (axes.get_xlabel(), axes.get_xscale(), list(x)) == (label, scale, pytest.approx(places))
    order = np.argsort(values) if settings is None else slice(None)
    assert list(y) == list(results.column("rmse", "bayes")[order])
    if key == "radio.subcarriers":
        FigureCanvasAgg(axes.figure).draw()
        assert axes.child_axes[0].get_xlim() == pytest.approx(0.06 * np.array(axes.get_xlim()))


def test_categories_are_not_joined_and_two_sweeps_get_panels():
    [axes] = swept("ris.profile", ["random", "dft"]).plot().axes
    assert curves(axes)["Bayesian"].get_linestyle() == "None"
    assert [label.get_text() for label in axes.get_xticklabels()] == ["random", "dft"]
    both = swept("ris.profile", ["random", "dft"], levels=(50, 60, 70))
    assert [axes.get_title() for axes in both.plot().axes] == ["RIS profiles: random", "RIS profiles: dft"]
    assert [axes.get_title() for axes in both.plot(against="key", levels=[70, 50]).axes] == ["SNR 50 dB", "SNR 70 dB"]
    assert [axes.get_title().replace("\n", " ") for axes in both.plot("cdf").axes] == [
        f"RIS profiles: {name}, SNR 70 dB" for name in ("random", "dft")
    ]
    [axes] = both.plot(estimators="ml").axes
    assert list(curves(axes)["RIS profiles: dft"].get_ydata()) == list(both.column("rmse", "ml")[3:])


def test_each_value_is_named_with_its_own_level():
    parts = [made({"ml": 1}, [power], "tx_power_dbm") for power in (44, 64)]
    results = SweptResults.of("link", ["weak", "strong"], parts)
    titles = [axes.get_title() for axes in results.plot("cdf").axes]
    assert titles == ["link: weak, Power 44 dBm", "link: strong, Power 64 dBm"]
    assert "Power 44, 64 dBm" in notes(results.plot())
    for options in ({"against": "level"}, {"levels": 44}):
        with pytest.raises(torchleo.InputError, match="a level of its own"):
            results.plot(**options)


def test_no_named_level_is_left_out_unsaid():
    results = swept("radio.symbols", [32, 64], levels=range(40, 90, 5))
    assert len(results.plot("cdf", levels=[50, 70]).axes) == 4
    assert "8 of the 10 cases" in notes(results.plot(estimators="ml", levels=range(40, 90, 5)))


@pytest.mark.parametrize("positions", [[[0, 10, 2], [8, 7, 2], [0, 14, 2]], [[-5, 10, 2], [1, 10, 2], [7, 10, 2]]])
def test_positions_that_differ_in_more_than_distance_are_categories(positions):
    [axes] = swept("user.position", list(map(str, positions)), positions).plot().axes
    assert axes.get_xlabel() == "User's position (m)" and curves(axes)["Bayesian"].get_linestyle() == "None"


def test_curves_that_only_cross_keep_their_width():
    results = made({"ml": 1, "bayes": 1}, [50, 60, 70])
    assert "wider curve" in notes(results.plot()) and "wider curve" in notes(results.plot("cdf"))
    crossing = made({"ml": 1, "bayes": 1}, [50, 60, 70])
    crossing.frames["errors"][1:, :, 0] *= 3
    figure = crossing.plot(labels={"ml": "_mine"})
    assert "wider" not in notes(figure) and curves(figure.axes[0])[" _mine"].get_linewidth() == 1


def test_the_cdf_is_the_share_of_frames_within_each_error():
    results = made({"ml": 1}, [50, 60])
    results.frames["errors"][1, :10] = np.nan
    figure = results.plot("cdf", levels=60)
    x, y = (np.array(one[1:31]) for one in curves(figure.axes[0])["Maximum likelihood"].get_data())
    errors = np.linalg.norm(results.frames["errors"][1, :, 0, :3], axis=-1)
    assert y == pytest.approx([np.mean(errors <= size) for size in x]) and y[-1] == 0.75
    assert "no estimate" in notes(figure) and "no estimate" in notes(results.plot())


def test_the_time_figure_draws_time_csv():
    results = torchleo.Results.load(DATA / "v2" / "results")
    lines, rows = curves((figure := results.plot("time")).axes[0]), results.over_time[3:]
    assert lines["Filter"].get_xydata() == pytest.approx(np.array([[row["time"], row["rmse"]] for row in rows]))
    assert list(lines["Filter's bound"].get_ydata()) == [row["bound"] for row in rows] and "shortcut" in notes(figure)
    assert "turn smoothly" in notes(figure) and "turn smoothly" not in notes(results.plot("time", bounds="crlb"))


@pytest.mark.slow
@pytest.mark.parametrize(("levels", "estimators"), [([60], 6), (list(range(30, 110, 10)), 2)])
def test_nothing_is_overprinted(levels, estimators):
    results = made({f"a rather long name {n}": 1 + n / 9 for n in range(estimators)}, levels, mcrb=9)
    for kind in ("rmse", "cdf", "parameters"):
        assert not overprinted(results.plot(kind, title=True))
    assert not overprinted(swept("ris.profile_file", [f"profiles/design-{n}.npz" for n in range(9)], [None] * 9).plot())


def test_a_logarithmic_axis_of_any_length_has_ticks_that_do_not_touch():
    figure, [axes] = new_figure(1, 1, size=(2.2, 1.2))
    axes.set_xscale("log")
    label_plainly(axes.xaxis)
    for start, decades in np.random.default_rng(0).uniform([-9, -2], [4, 1.2], (12, 2)):
        axes.set_xlim(10**start, 10 ** (start + 10**decades))
        assert not overprinted(figure) and len(axes.get_xticks()) >= 1, (start, decades)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"kind": "time"}, "no figure 'time'"),
        ({"quantity": "postion"}, "did you mean position"),
        ({"estimators": ["bayes"]}, "no 'bayes'"),
        ({"bounds": ["mcrb"]}, "no 'mcrb'"),
        ({"levels": 55}, "among those that were run: 50, 60"),
        ({"against": "key"}, "no 'key'"),
        ({"ax": 3}, "Matplotlib axes"),
        ({"kind": "cdf", "ax": Figure().subplots()}, "has 2 panels, and ax has 1"),
    ],
)
def test_a_figure_that_cannot_be_drawn_names_the_cause(options, cause):
    with pytest.raises(torchleo.InputError, match=cause):
        made({"ml": 1}, [50, 60]).plot(**options)
