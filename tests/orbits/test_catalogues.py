"""Other spellings of the same elements, and catalogues in which some sets cannot be used."""

import json

import pytest
from orbit_samples import FIRST, OMM, SECOND, TLE, as_csv, as_kvn, as_xml, saved, tle_with

from torchleo import InputError, InputWarning
from torchleo.orbits.files import read_orbits

pytestmark = pytest.mark.filterwarnings("error::torchleo.core.errors.InputWarning")

OTHER = {**OMM, "OBJECT_NAME": "ODD", "NORAD_CAT_ID": 43}
LINES = {"TLE_LINE1": FIRST, "TLE_LINE2": SECOND, "TLE_LINE0": "0 TESTSAT 1"}
UNNAMED = {key: value for key, value in OMM.items() if key != "OBJECT_NAME"}
XP = {**OMM, "EPHEMERIS_TYPE": 4}
XP_LINES = dict(zip(("TLE_LINE1", "TLE_LINE2"), tle_with("", "00042", 62, "4").split("\n")[1:], strict=False))


@pytest.fixture
def read(tmp_path):
    def reading(content, satellite=None):
        return read_orbits(saved(tmp_path, content if isinstance(content, str) else json.dumps(content)), satellite)

    return reading


def values(one):
    model = one.model
    orbit = [model.no_kozai, model.ecco, model.inclo, model.nodeo, model.argpo, model.mo, model.bstar]
    return one.name, one.catalog_number, one.epoch, orbit


SPELLINGS = {
    "columns": {key: {"7": value} for key, value in OMM.items()},
    "lists": {key: [value] for key, value in OMM.items()},
    "index": {"7": OMM},
    "index of names": {"TESTSAT 1": UNNAMED},
    "split": {"columns": list(OMM), "index": [7], "data": [list(OMM.values())]},
    "table": {"schema": {"fields": [{"name": key} for key in OMM]}, "data": [{"index": 7, **OMM}]},
    "header row": [list(OMM), list(OMM.values())],
    "wrapped": {"count": 1, "result": {"data": [OMM]}},
    "nested": {"metadata": {"OBJECT_NAME": "TESTSAT 1"}, "data": {"meanElements": UNNAMED}},
    "camel case": [{key.title().replace("_", ""): value for key, value in OMM.items()}],
    "other names": as_csv(OMM).replace("RA_OF_ASC_NODE", "RAAN (deg)").replace("OBJECT_NAME", "name"),
    "keyword before other name": [{"name": "x", **OMM, "satname": "y"}],
    "index column": as_csv({"": 0, "Unnamed: 0": 0, **OMM, "NORAD_CAT_ID": "42.0", "EPHEMERIS_TYPE": "0.0"}),
    "index with no heading": as_csv(OMM).replace("\nTEST", "\n1,TEST"),
    "note of two lines": as_csv({**OMM, "NOTE": '"one\ntwo"'}),
    "float number": [{**OMM, "NORAD_CAT_ID": "4.2000e+01", "DECAY_DATE": float("nan")}],
    "packed drag": [{**OMM, "BSTAR": "12345-3"}],
    "rows in XML": as_xml(OMM, "row"),
    "lines in JSON": [LINES],
    "lines in CSV": as_csv(LINES),
    "lines in KVN": as_kvn(LINES),
    "lines in one field": {"tle": TLE},
    "lines and a spoilt epoch": as_csv({**OMM, "EPOCH": "00:00.0", **LINES}),
    "notes after a line": TLE.replace(SECOND, SECOND + "   0.0  1440.0"),
    "a set commented out": f"#{FIRST}\n#{SECOND}\n{TLE}",
}


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_other_spellings_give_the_same_elements(spelling, read):
    assert list(map(values, read(SPELLINGS[spelling]))) == list(map(values, read(TLE)))


@pytest.mark.parametrize(
    "epoch",
    [
        *(1772366400 * 1000**power for power in range(4)),
        *(1772366400000.0, 2461101.0, 26060.5, 2026060.5, 20260301120000),
        *("2026-03-01 13:00:00+01:00", "2026/3/1 12:00:00", "01.03.2026 12:00:00", "01-Mar-2026 12:00:00.000"),
        *("March 1, 2026 12:00:00 PM", "Sun, 01 Mar 2026 12:00:00 GMT"),
    ],
)
def test_epochs_in_other_forms(epoch, read):
    assert read([{**OMM, "EPOCH": epoch}])[0].epoch.isoformat() == "2026-03-01T12:00:00+00:00"


def test_microseconds_in_a_column_of_their_own(read):
    assert read([{**OMM, "EPOCH_MICROSECONDS": "6624"}])[0].epoch.microsecond == 6624


@pytest.mark.parametrize("epoch", ["01/03/2026 12:00:00", 61100.5, 46082.5, "2026-366T00:00:00", "1e999", 2026])
def test_an_epoch_with_two_meanings_or_none_is_refused(epoch, read):
    with pytest.raises(InputError, match="record 1: EPOCH"):
        read([{**OMM, "EPOCH": epoch}])


@pytest.mark.parametrize(
    ("text", "drag"),
    [
        (" 87000-10", 0.87e-10),
        ("-87000-10", -0.87e-10),
        (" -8700-10", -0.87e-10),
        ("        0", 0),
        ("  .000123", 123e-6),
    ],
)
def test_odd_drag_terms(text, drag, read):
    assert read(tle_with(column=52, text=text))[0].model.bstar == drag


def test_a_drag_exponent_that_widens_the_line(read):
    # These digits leave the checksum as it was.
    assert read(TLE.replace(" 12345-3", " 12345-12"))[0].model.bstar == 0.12345e-12


@pytest.mark.parametrize(
    "content",
    [
        tle_with(column=62, text="4"),
        [XP],
        [{**OMM, "EPHEMERIS_TYPE": 4.0}],
        as_csv(XP),
        as_kvn(XP),
        as_xml(XP),
        [{**OMM, **XP_LINES}],
        {"ephemeris_type": 4, "data": [OMM]},
        {"data": {"meanElements": OMM, "tleParameters": {"EPHEMERIS_TYPE": 4}}},
        as_kvn(OMM).replace("BSTAR", "BTERM"),
    ],
    ids=range(10),
)
def test_sgp4_xp_is_refused(content, read):
    with pytest.raises(InputError, match="SGP4-XP"):
        read(content)


ODD = tle_with()
_, ODD_FIRST, ODD_SECOND, _ = ODD.split("\n")


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (ODD.replace("86.4", "86.5") + TLE, "line 3 has the checksum"),
        (f"ODD\n{ODD_FIRST}\n{TLE}", "second is missing"),
        (f"ODD\n{ODD_FIRST}\n{ODD_SECOND[1:]}\n{TLE}", "second is missing"),
        (f"ODD\n{ODD_FIRST[1:]}\n{ODD_SECOND}\n{TLE}", "first is missing"),
        (f"ODD\n>{ODD_FIRST}\n>{ODD_SECOND}\n{TLE}", "does not begin as one"),
        (tle_with(column=53, text=" 87000-10") + TLE, "columns"),
        (tle_with(column=53, text="drag") + TLE, "BSTAR"),
        (tle_with(column=62, text="6") + TLE, "ephemeris type is 6"),
        ([{**OTHER, "MEAN_MOTION": None}, OMM], "MEAN_MOTION is missing"),
        (as_csv({**OTHER, "MEAN_MOTION": "1,2"}, OMM), "11 cells"),
        (as_csv({**OTHER, "BSTAR": '"0'}, OMM).replace('"0', '0,"x'), "11 cells"),
        (as_kvn({**OTHER, "MEAN_MOTION": 19}) + as_kvn(OMM), "no valid orbit"),
    ],
    ids=range(12),
)
def test_a_bad_set_is_left_out_unless_it_is_asked_for(content, cause, read):
    with pytest.warns(InputWarning, match=f"{cause}.*ODD is left out") as seen:
        assert [one.name for one in read(content)] == ["TESTSAT 1"]
    assert len(seen) == 1
    assert [one.name for one in read(content, 42)] == ["TESTSAT 1"]
    with pytest.raises(InputError, match=cause):
        read(content, "odd")


def test_a_broken_line_of_json_spoils_no_other(read):
    with pytest.warns(InputWarning, match="record 2 is not valid JSON"):
        assert len(read(f'{json.dumps(OMM)}\n{{"EPO\n{json.dumps(OTHER)}')) == 2


def test_many_bad_sets_give_few_warnings(read):
    with pytest.warns(InputWarning) as seen:
        assert len(read([XP] * 25 + [OMM])) == 1
    assert len(seen) == 11 and str(seen[-1].message).startswith("15 more")


@pytest.mark.parametrize(
    ("line", "name"),
    [
        ("Testsat 2       30.0 20.0  0.0 -0.5 v  400", "Testsat 2"),
        ("0 TESTSAT 1 (A VERY LONG NAME FOR A SMALL THING)", "TESTSAT 1 (A VERY LONG NAME FOR A SMALL THING)"),
    ],
)
def test_long_names_are_kept(line, name, read):
    assert [one.name for one in read(TLE + tle_with(line), name)] == [name]


def test_a_sentence_is_not_a_name(read):
    with pytest.warns(InputWarning, match="taken for a sentence"):
        assert read(tle_with("Here are the elements that you asked for."))[0].name == "43"


@pytest.mark.parametrize(
    "content",
    [
        '<?xml version="1.0" encoding="undefined"?><a/>',
        "<segment>" * 10_000 + "</segment>" * 10_000,
        '{"a":' * 500 + "1" + "}" * 500,
        "[" * 100_000,
        [list(OMM.values())],
        as_xml(OMM, "meanElements"),
    ],
    ids=range(6),
)
def test_a_file_of_no_known_shape_is_refused(content, read):
    with pytest.raises(InputError, match=r"orbit\.txt: "):
        read(content)
