"""`torchleo passes`: when the satellites of an orbit file are in view of a site."""

import dataclasses
import datetime
import sys
from pathlib import Path
from typing import Annotated

import typer

from torchleo.cli import shared
from torchleo.core.errors import InputError


def passes(
    orbit_file: Annotated[Path, typer.Argument(help="TLE, or OMM as JSON, CSV, XML or KVN.")],
    site: Annotated[str, typer.Option(metavar="LAT,LON,ALT", help="Degrees north, degrees east, metres.")],
    start: Annotated[str | None, typer.Option(metavar="ISO", help="UTC unless it names a zone. Default: now.")] = None,
    hours: Annotated[float, typer.Option(help="How long to search.")] = 24.0,
    satellite: Annotated[str | None, typer.Option(help="Only this name or catalogue number.")] = None,
    as_json: shared.AsJson = False,
) -> None:
    """List the passes above 10° that peak in the time searched."""
    from torchleo.orbits.files import read_orbits
    from torchleo.orbits.sky import find_passes
    from torchleo.orbits.times import parse_time

    place = shared.numbers(site, "--site")
    if len(place) not in (2, 3):
        raise InputError(f"--site takes LAT,LON,ALT, not {site!r}")
    try:
        begin = datetime.datetime.now(datetime.UTC) if start is None else parse_time(start)
    except ValueError as error:
        raise InputError(f"--start: {error}") from None
    found = find_passes(read_orbits(orbit_file, satellite), (place[0], place[1], [*place, 0.0][2]), begin, hours)
    rows = [{key: _rounded(value) for key, value in dataclasses.asdict(one).items()} for one in found]
    sys.stdout.write(shared.format_rows(rows, as_json))
    if not rows:
        shared.complain("no pass peaks above 10° in that time")


def _rounded(value: object) -> object:
    if isinstance(value, datetime.datetime):
        return f"{value + datetime.timedelta(seconds=0.5):%Y-%m-%dT%H:%M:%SZ}"
    return round(value, 2) if isinstance(value, float) else value
