"""One invented satellite in each format, and ways to vary it."""

import json

from helpers import command
from sgp4.io import fix_checksum

FIRST = fix_checksum("1 00042U 26001A   26060.50000000  .00001000  00000+0  12345-3 0  999")
SECOND = fix_checksum("2 00042  86.4000 120.2500 0002000  90.1000 270.3000 14.85000000  123")
TLE = f"TESTSAT 1\n{FIRST}\n{SECOND}\n"
OMM = {
    "OBJECT_NAME": "TESTSAT 1",
    "NORAD_CAT_ID": 42,
    "EPOCH": "2026-03-01T12:00:00",
    "MEAN_MOTION": 14.85,
    "ECCENTRICITY": 0.0002,
    "INCLINATION": 86.4,
    "RA_OF_ASC_NODE": 120.25,
    "ARG_OF_PERICENTER": 90.1,
    "MEAN_ANOMALY": 270.3,
    "BSTAR": 0.00012345,
}
CSV = ",".join(OMM) + "\n" + ",".join(map(str, OMM.values())) + "\n"
KVN = "CCSDS_OMM_VERS = 2.0\nCOMMENT x = y\n" + "".join(f"{key} = {value}\n" for key, value in OMM.items())
XML = (
    '<?xml version="1.0" encoding="UTF-8"?><omm xmlns="urn:x"><segment>'
    + "".join(f"<{key}>{value}</{key}>" for key, value in OMM.items())
    + "</segment></omm>"
)
SITE = (57.69, 11.97, 40.0)
WHEN = ["--site", "57.69,11.97,40", "--start", "2026-03-01T12:00:00Z", "--hours", "12", "--json"]


def saved(tmp_path, content):
    path = tmp_path / "orbit.txt"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return path


def passes(capsys, path):
    code, out, _ = command(capsys, "passes", path, *WHEN)
    assert code == 0
    return [json.loads(line) for line in out.splitlines()]


def tle_with(name="ODD", number="00043", column=0, text="", second=SECOND):
    """The sample's set under another name and number, with `text` written over its first line from `column`."""
    first = FIRST[:column] + text + FIRST[column + len(text) :]
    return "\n".join([name, *(fix_checksum(line.replace("00042", number)) for line in (first, second)), ""])


def as_csv(*rows):
    return "".join(",".join(map(str, cells)) + "\n" for cells in (rows[0], *(row.values() for row in rows)))


def as_kvn(row):
    return "".join(f"{key} = {value}\n" for key, value in row.items())


def as_xml(row, tag="segment"):
    return f"<omm><{tag}>" + "".join(f"<{key}>{value}</{key}>" for key, value in row.items()) + f"</{tag}></omm>"
