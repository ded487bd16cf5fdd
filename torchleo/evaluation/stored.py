"""The files of a finished comparison. docs/results.md describes them."""

import contextlib
import json
import math
import platform
import tomllib
import warnings
from pathlib import Path
from typing import Any, cast

import numpy as np
import torch
from pydantic import BaseModel, Field, StrictBool, StrictFloat, StrictInt, ValidationError

import torchleo
from torchleo.core.atomic import atomic_path, refuse_existing, write_text
from torchleo.core.errors import InputError, InputWarning
from torchleo.core.fonts import choose_fonts
from torchleo.core.limits import check_bytes
from torchleo.core.plotting import save_figure
from torchleo.core.text import csv_text, read_text, require_file
from torchleo.estimators.fix import Status
from torchleo.evaluation.figures.drawing import KINDS, kinds_of
from torchleo.evaluation.job import QUANTITIES, Record
from torchleo.evaluation.labels import BOUND_NAMES
from torchleo.evaluation.results import Results
from torchleo.evaluation.sequence_results import SequenceResults, results_kind
from torchleo.evaluation.sweep import MAX_VALUES
from torchleo.evaluation.swept_results import SweptResults
from torchleo.io.npz import open_npz, write_npz
from torchleo.io.stored import Stored, reading
from torchleo.scenario.scenario import Scenario
from torchleo.scenario.tables import read_table

# Version 1 is one scenario, with estimators on whole frames. 2 allows the shortcut; 3, a swept key or no estimator.
FORMAT_VERSION = 3
_TABLES = ("results.csv", "results.tex", "paired.csv", "time.csv")
_FIGURES = tuple(f"{kind}.{suffix}" for kind in KINDS for suffix in ("png", "pdf"))
_FILES = (*_TABLES, "errors.npz", "scenario.toml", "run.json", *_FIGURES)
_ARRAYS = ("errors", "sigmas", "status", "snr_db", "step", "bounds", "velocity_errors", *BOUND_NAMES)
# Room for the scenarios of the longest sweep.
_MAX_RUN_BYTES = 2**25


class _Sweep(BaseModel):
    key: str
    values: list[StrictInt | StrictFloat | str] = Field(min_length=1, max_length=MAX_VALUES)
    scenarios: list[str]


class _Run(BaseModel, extra="allow"):
    """run.json. Its other keys are the provenance."""

    format_version: StrictInt = Field(ge=1)
    seed: StrictInt = Field(ge=0)
    estimators: list[str]
    shortcut: StrictBool = False
    sweep: _Sweep | None = None


def versions() -> dict[str, str]:
    """Of all that the numbers depend on."""
    libraries = {module.__name__: str(module.__version__) for module in (torchleo, torch, np)}
    return libraries | {"python": platform.python_version()}


def refuse_results(folder: Path, overwrite: bool) -> None:
    """Stop early if `write_results` would replace a file unasked."""
    for name in _FILES:
        refuse_existing(folder / name, overwrite)


def write_results(results: Results, folder: Path, titles: bool) -> None:
    """Write every file, and leave none of an earlier comparison. Call `refuse_results` first."""
    tables = {"paired.csv": results.pairs, "results.csv": results.rows}
    if results.scenario.sequence is not None:
        tables["time.csv"] = cast(SequenceResults | SweptResults, results).over_time
    # run.json goes first and returns after the data, so a folder cut off between never loads as two runs mixed.
    for name in ("run.json", *_TABLES, *_FIGURES):
        with contextlib.suppress(FileNotFoundError, NotADirectoryError):
            (folder / name).unlink()
    arrays = {"estimators": np.array(results.estimators, str), "quantities": np.array(QUANTITIES)}
    for suffix, part in zip(_suffixes(results.values), results.parts, strict=True):
        arrays |= {name + suffix: values for name, values in part.frames.items()}
    with atomic_path(folder / "errors.npz", overwrite=True) as partial:
        write_npz(partial, arrays)
    write_text(folder / "scenario.toml", results.scenario.to_toml(), overwrite=True)
    write_text(folder / "results.tex", results.to_latex(), overwrite=True)
    for name, rows in tables.items():
        write_text(folder / name, csv_text(rows), overwrite=True)
    write_text(folder / "run.json", json.dumps(_described(results), indent=1) + "\n", overwrite=True)
    # The numbers are safe by now, should the user's Matplotlib settings fail.
    figures = {kind: results.plot(kind, title=titles) for kind in kinds_of(results)}
    choose_fonts(figures.values())
    for kind, figure in figures.items():
        for suffix in ("png", "pdf"):
            save_figure(figure, folder / f"{kind}.{suffix}", overwrite=True)


def read_results(folder: Path) -> Results:
    """What `write_results` wrote, in any version. The statistics are computed anew from each frame's errors."""
    run, path = _read_run(folder), folder / "errors.npz"
    if run.sweep is None:
        scenarios = [_scenario(read_table(folder / "scenario.toml"), folder / "scenario.toml")]
    else:
        with reading(f"{folder / 'run.json'}: a scenario"):
            tables = [tomllib.loads(text) for _, text in zip(run.sweep.values, run.sweep.scenarios, strict=True)]
        scenarios = [_scenario(table, folder / "run.json") for table in tables]
    require_file(path)
    suffixes, parts = _suffixes(run.sweep.values if run.sweep else []), []
    with reading(f"{path}:"), contextlib.ExitStack() as stack:
        found = open_npz(path, [name + suffix for suffix in suffixes for name in _ARRAYS], stack)
        for scenario, suffix in zip(scenarios, suffixes, strict=True):
            frames = _read_frames(found, suffix, scenario, len(run.estimators), len(scenarios))
            shared = (folder, run.shortcut, run.model_extra or {})
            parts.append(results_kind(scenario)(scenario, tuple(run.estimators), run.seed, frames, *shared))
    if len({(type(part), len(part.snr_db)) for part in parts}) > 1:
        raise InputError(f"{folder / 'run.json'}: its scenarios are not those of one sweep")
    return parts[0] if run.sweep is None else SweptResults.of(run.sweep.key, run.sweep.values, parts)


def _suffixes(values: tuple[Any, ...] | list[Any]) -> list[str]:
    """What ends the names of each part's arrays."""
    return [f"_{number}" for number in range(len(values))] or [""]


def _described(results: Results) -> dict[str, Any]:
    version = 3 if results.key or not results.estimators else 2 if results.shortcut else 1
    run = {"seed": results.seed, "estimators": results.estimators, "shortcut": results.shortcut, **results.provenance}
    if results.key:
        lines = (part.scenario.to_toml().split("\n") for part in results.parts)
        scenarios = ["\n".join(line for line in text if line and not line.startswith("#")) for text in lines]
        run["sweep"] = {"key": results.key, "values": results.values, "scenarios": scenarios}
    return {"format_version": version, **run}


def _read_run(folder: Path) -> _Run:
    path = folder / "run.json"
    try:
        text = read_text(path, _MAX_RUN_BYTES)
    except InputError as error:
        raise InputError(f"{error}; give the folder of a finished `evaluate`") from None
    with reading(str(path)):
        table = json.loads(text)
        version = table.get("format_version")
    if isinstance(version, int) and version > FORMAT_VERSION:
        raise InputError(f"{path}: format_version {version} is newer than {FORMAT_VERSION}; upgrade torchleo")
    try:
        return _Run.model_validate(table)
    except ValidationError as failure:
        first = failure.errors()[0]
        raise InputError(f"{path}: {'.'.join(map(str, first['loc']))}: {first['msg'].lower()}") from None


def _scenario(table: dict[str, Any], path: Path) -> Scenario:
    """Ready to run again if the files that it names are still there, and otherwise only a record."""
    with warnings.catch_warnings(action="ignore", category=InputWarning):
        try:
            return Scenario.parse(table, str(path))
        except InputError:
            return Scenario.parse(table, str(path), record=True)


def _read_frames(found: dict[str, Stored], suffix: str, scenario: Scenario, estimators: int, parts: int) -> Record:
    """One part's arrays, checked against its scenario."""
    nine, sweep = len(QUANTITIES), scenario.sweep
    needed = {"errors": (estimators, nine + 2), "sigmas": (estimators, 3), "status": (estimators,), "snr_db": ()}
    needed["crlb"] = (nine,)
    if scenario.sequence is not None:
        needed |= {"step": (), "filter_bound": (nine,), "smoother_bound": (nine,)}
        needed |= {"bounds": (estimators, nine), "velocity_errors": (estimators, 3)} if estimators else {}
    tails = needed | dict.fromkeys(BOUND_NAMES, (nine,))
    stored = {name: found[name + suffix] for name in tails if name + suffix in found}
    if lacking := [name for name in needed if name not in stored]:
        raise InputError(f"has no array {lacking[0]}{suffix}")
    per_user = 1 if scenario.sequence is None else max(1, math.prod(stored["step"].shape[1:]) // sweep.trials)
    head = (len(sweep.levels), sweep.trials * per_user)
    for name, one in stored.items():
        if one.shape != (shape := (*head, *tails[name])):
            raise InputError(f"{name}{suffix} has the shape {list(one.shape)}, and this run's is {list(shape)}")
    check_bytes(parts * sum(8 * math.prod(one.shape) for one in stored.values()), "its arrays", "read results.csv")
    frames = {name: one.read(None, slice(None)) for name, one in stored.items()}
    if any(values.dtype.kind == "c" for values in frames.values()) or not np.isin(frames["status"], list(Status)).all():
        raise InputError("holds complex numbers or an unknown status")
    return frames
