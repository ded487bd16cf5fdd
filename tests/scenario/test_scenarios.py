import codecs

import numpy as np
import pytest
from helpers import DATA, command, refusal, small
from hypothesis import given
from hypothesis import strategies as st

import torchleo
from torchleo import InputError, Scenario
from torchleo.scenario.scenario import preset_names

TEXT = 'base = "street-beam"\nname = "Göteborg"\n[radio]\ncarrier_hz = 2e9\nsubcarriers = 500\n[effects]\ntdl = "d"\n'


def saved(tmp_path, content):
    path = tmp_path / "mine.toml"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return path


@pytest.mark.parametrize("preset", preset_names())
def test_a_printed_preset_reads_back_the_same(preset, tmp_path, capsys):
    code, text, _ = command(capsys, "scenario", preset)
    assert code == 0 and "# The number of subcarriers, the paper's K." in text
    assert Scenario.load(saved(tmp_path, text)) == Scenario.load(preset)


def test_the_street_is_drawn_from_its_ranges():
    frames, truth = torchleo.simulate(Scenario.load("street", {"radio.subcarriers": 1, "radio.symbols": 1}), 3000, 0)
    x, y, z = frames.setup.sat_position.numpy().T
    angles = np.degrees([np.arctan2(z, np.hypot(x, y)), np.arctan2(y, x)])
    drawn = np.array([*truth.position.numpy().T, truth.clock_bias * 1e6, truth.cfo * 1e6, *angles])
    spans = np.array([(-8, 8), (6, 22), (1, 2), (-1, 1), (-2, 2), (30, 80), (30, 150)])
    shares = (drawn - spans[:, :1]) / np.diff(spans)
    assert shares.min() > 0 and shares.max() < 1
    assert np.allclose(np.quantile(shares, [0.01, 0.5, 0.99], axis=1).T, [0.01, 0.5, 0.99], atol=0.035)


@pytest.mark.parametrize(
    "content",
    [
        codecs.BOM_UTF8 + TEXT.encode(),
        TEXT.encode("utf-16"),
        TEXT.encode("utf-16-be"),
        TEXT.replace("\n", "\r\n"),
        TEXT.replace("\n", "\r"),
        TEXT.replace("2e9", "2000000000").replace("500", "5e2"),
        TEXT.replace("[radio]", "[Radio]")
        .replace("carrier_hz", "CARRIER_HZ")
        .replace('"d"', '"D"')
        .replace("street", "Street"),
    ],
)
def test_files_as_people_save_them(content, tmp_path):
    assert Scenario.load(saved(tmp_path, content)) == Scenario.load(saved(tmp_path, TEXT))


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (TEXT.encode("cp1252"), "line 2 is not UTF-8"),
        ("[radio\n", "not valid TOML"),
        ("format_version = 2\n", "newer"),
        ('base = "stret"\n', "did you mean street"),
        ("[radio]\nsymbols = 4\nSymbols = 5\n", "twice"),
        ("symbols = 4\n", "did you mean radio.symbols"),
        ("radio = 4\n", "table"),
        ("#" * (2**20 + 1), "limit"),
    ],
    ids=lambda value: value[:20],
)
def test_bad_files_name_their_cause(content, cause, tmp_path):
    with pytest.raises(InputError, match=cause):
        Scenario.load(saved(tmp_path, content))


@pytest.mark.parametrize(
    ("setting", "cause"),
    [
        ("radio.simbols=4", "did you mean symbols?"),
        ("raido.symbols=4", "did you mean radio?"),
        ("radio.symbols=0", "symbols L is 0"),
        ("radio.symbols=1.5", "radio.symbols"),
        ("radio.symbols=true", "true or false"),
        ("radio.subcarriers=1e9", "limit"),
        ("radio.carrier_hz=2", "radio.carrier_hz"),
        ("radio.cp_fraction=nan", "finite"),
        ("ris.shape=[200,200]", "limit"),
        ("ris.position=1,2", "too few"),
        ("ris.profile=bean", "'beam'"),
        ("user.position=0,-5,1", "behind the RIS"),
        ("user.y=-1,5", "behind the RIS"),
        ("user.x=5,-5", "lower end first"),
        ("satellite.elevation_deg=-5", "under the horizon"),
        ("satellite.azimuth_deg=270", "behind the RIS"),
        ("effects.ris_blockage_db=nan", "ris_blockage_db"),
        ("symbols", "key=value"),
    ],
)
def test_bad_settings_get_one_clear_line(setting, cause, capsys):
    assert cause in refusal(capsys, "evaluate", "--set", setting)


def test_missing_files_and_presets_get_one_clear_line(capsys):
    assert "no such file" in refusal(capsys, "evaluate", "nowhere.toml")
    assert "no such file" in refusal(capsys, "locate", "nowhere.npz")
    assert "did you mean urban?" in refusal(capsys, "evaluate", "urbn")
    assert "--trials" in refusal(capsys, "evaluate", "--trials", "many")
    assert "\x1b" not in refusal(capsys, "evaluate", "\x1b[2J\nx")


KEYS = [f"{name}.{key}" for name, section in Scenario.sections().items() for key in section.model_fields]
SCALARS = st.one_of(st.floats(), st.integers(-10, 10**30), st.text(max_size=5), st.booleans())


@given(
    st.lists(
        st.tuples(st.sampled_from(KEYS), st.one_of(SCALARS, st.lists(SCALARS, max_size=4))), min_size=8, max_size=8
    )
)
def test_any_setting_gives_finite_frames_or_one_line(settings):
    for key, value in settings:
        try:
            scenario = Scenario.load("street", {"radio.subcarriers": 8, "radio.symbols": 4, key: value})
        except InputError as error:
            assert "\n" not in str(error)
        else:
            assert torchleo.simulate(scenario, snr_db=30)[0].samples.isfinite().all()


def test_the_scenario_of_version_1_opens_whole():
    scenario = Scenario.load(DATA / "v1" / "scenario.toml")
    assert (scenario.radio.subcarriers, scenario.effects.tdl, scenario.ris.phase_bits) == (32, "d", 2)


@pytest.mark.parametrize("name", ["bound", "train"])
def test_an_empty_file_does_not_pass_for_the_defaults(name, tmp_path, capsys):
    (tmp_path / "cut.toml").write_text("\n")
    assert "cut.toml: the file is empty" in refusal(capsys, name, tmp_path / "cut.toml")


@pytest.mark.parametrize(
    ("overrides", "said"),
    [
        ({"effects.tdl": "d", "effects.delay_spread": 1e-6}, "last tap of the TDL may arrive 7.33 µs.*cyclic prefix"),
        ({"effects.tdl": "c", "satellite.elevation_deg": 10, "radio.cp_fraction": 0.03}, "last tap.*cyclic prefix"),
        ({"effects.scatterers": 1, "effects.scatterer_distance": [5, 400]}, "scatterer.*cyclic prefix"),
        ({"user.position": [0, 300, 1]}, "the RIS path may arrive.*cyclic prefix"),
        ({"user.position": [0, 1500, 1], "radio.cp_fraction": 1}, "only up to an extra path of 2498 m"),
        ({"user.z": [-1, 2]}, "user at z = -1 m is under the ground"),
        ({"ris.position": [0, 0, -3]}, "RIS at z = -3 m is under the ground"),
    ],
)
def test_what_the_simulator_cannot_do_justice_is_a_warning(overrides, said):
    with pytest.warns(torchleo.InputWarning, match=said):
        torchleo.simulate(small("street", {"radio.symbols": 4, **overrides}))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("preset", preset_names())
def test_no_preset_warns(preset):
    assert torchleo.simulate(preset)[0].samples.isfinite().all()


def test_the_automatic_search_stops_where_delays_become_ambiguous():
    keys = {"radio.subcarrier_spacing_hz": 120e3, "radio.subcarriers": 240, "radio.cp_fraction": 0.5}
    frames, truth = torchleo.simulate(small("street", keys | {"user.position": [0, 600, 1.5]}), snr_db=120)
    fix = torchleo.locate(frames)
    assert frames.setup.search.max_extra_path == pytest.approx(1249.1, abs=0.1)
    assert (fix.position - truth.position).norm() < 4 * fix.covariance[0].trace().sqrt() < 100


@pytest.mark.parametrize(
    ("setting", "unit"),
    [
        ("radio.carrier_hz=2", "1000000 Hz"),
        ("satellite.altitude=600", "Metres"),
        ("effects.delay_spread=30", "in seconds"),
    ],
)
def test_a_value_out_of_range_gets_its_unit(setting, unit, capsys):
    assert unit in refusal(capsys, "scenario", "street", "--set", setting)


def test_a_key_nested_too_deeply_is_refused_in_a_line(tmp_path, capsys):
    key = ".".join("a" * 3000)
    (tmp_path / "r.toml").write_text(f'sources = [{{ scenario = "street", set = {{ {key} = 1 }} }}]')
    assert "levels deep" in refusal(capsys, "train", tmp_path / "r.toml", "--out", tmp_path / "run")
    assert "levels deep" in refusal(capsys, "scenario", "street", "--set", f"{key}=1")
