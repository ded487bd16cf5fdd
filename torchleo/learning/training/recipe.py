"""Training recipes: TOML files that say what to train, on what, and for how long."""

import functools
import hashlib
import json
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Annotated, Any, Literal, Self

import torch
from pydantic import AfterValidator, Field, model_validator
from pydantic_core import to_jsonable_python

from torchleo.core.limits import MAX_SNR_DB
from torchleo.core.streams import Stream
from torchleo.learning.data.sources import LabelledFrames, RandomScenario, has_draws
from torchleo.learning.networks.weights import Architecture
from torchleo.scenario.scenario import FILE_KEYS, Scenario, preset_names, with_files_in
from torchleo.scenario.section import Real, Section, Span, Whole, check_span
from torchleo.scenario.tables import overridden, read_table
from torchleo.simulator.scene import profile_fingerprint

# The keys of recipe.json that tell what the sources hold, beyond their settings.
_FOUND = ("profiles", "files", "varying")


def _checked_levels(snr_db: tuple[float, float]) -> tuple[float, float]:
    check_span("snr_db", snr_db)
    if max(map(abs, snr_db)) > MAX_SNR_DB:
        raise ValueError(f"snr_db must be within ±{MAX_SNR_DB:g}")
    return snr_db


Levels = Annotated[Span, AfterValidator(_checked_levels)]
DataSource = Scenario | RandomScenario | LabelledFrames


class Source(Section):
    """One scenario to draw batches from, or one file of frames."""

    scenario: str | None = Field(None, min_length=1)
    """A preset, or a file relative to the recipe. With `frames`, it gives them its prior."""
    set: dict[str, Any] = Field(default_factory=dict)
    """Overrides, such as { radio.symbols = 128 }, or draws. Files that they name are relative to the recipe."""
    snr_db: Levels | None = None
    """In place of the recipe's."""
    frames: str | None = Field(None, min_length=1)
    """A frame file that holds true_position, relative to the recipe."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.scenario is None and (self.frames is None or self.set):
            raise ValueError("scenario is missing")
        if self.frames is not None and (self.snr_db is not None or has_draws(self.set)):
            raise ValueError("frames are as they were recorded, so they take no snr_db and no draws")
        return self

    def opened(self, recipe: "Recipe", folder: Path) -> DataSource:
        """For a recipe that lies in `folder`."""
        load = functools.partial(_scenario_of, str(self.scenario), folder, recipe.format_version)
        tables = overridden({}, recipe.set), overridden({}, self.set)
        if self.frames is not None:
            return LabelledFrames.read(folder / self.frames, None if self.scenario is None else load(self.set))
        return RandomScenario(load, tables, self.snr_db) if has_draws(tables) or self.snr_db else load(*tables)


def _scenario_of(name: str, folder: Path, format_version: int, *tables: Mapping[str, Any]) -> Scenario:
    # Format 1 takes any other file as relative to the current folder.
    file_keys = FILE_KEYS if format_version > 1 else [("ris", "profile_file")]
    changes = with_files_in(folder, functools.reduce(overridden, tables, dict[str, Any]()), file_keys)
    return Scenario.load(name if name.lower() in preset_names() else folder / name, changes)


class Recipe(Section):
    """The settings of a training run. docs/training.md explains the keys; their defaults are judgements."""

    format_version: Literal[1, 2] = 1
    """That of the weights to make, which chooses the networks."""
    network: Architecture = Architecture()
    start_from: str | None = None
    """Weights to fine-tune, whose architecture then holds: "shipped", or a file relative to the recipe."""
    sources: tuple[Source, ...] = Field((Source(scenario="street"),), min_length=1, max_length=1000)
    """The batches take these in turn."""
    set: dict[str, Any] = Field(default_factory=dict)
    """Overrides and draws for all simulated sources. A source's own come on top."""
    snr_db: Levels = (35.0, 75.0)
    steps: Whole = Field(1000, ge=1, le=10**9)
    batch_size: Whole = Field(64, ge=1, le=8192)
    """Examples in a batch, for each process."""
    learning_rate: Real = Field(2e-3, gt=0, le=1)
    seed: Whole = Field(0, ge=0, lt=2**63)
    workers: Whole = Field(0, ge=0, le=256)
    """Processes that make data; with none, the training device does."""
    validate_every: Whole = Field(500, ge=1)
    validation_batches: Whole = Field(8, ge=1, le=10**6)
    checkpoint_every: Whole = Field(100, ge=1)

    @classmethod
    def load(cls, source: str | os.PathLike[str], overrides: Mapping[str, Any] | None = None) -> Self:
        """Read a recipe, with `overrides` such as {"steps": 100}."""
        return cls.parse(overridden(read_table(Path(source)), overrides or {}), os.fspath(source))

    def opened(self, folder: Path) -> list[DataSource]:
        """The sources, for a recipe that lies in `folder`."""
        return [source.opened(self, folder) for source in self.sources]


def describe_run(recipe: Recipe, sources: Sequence[DataSource]) -> str:
    """The text of recipe.json: the recipe, and every setting of its scenarios, or of the first draw of each."""
    first = Stream(recipe.seed, "train", 0, 1, torch.device("cpu"))
    simulated = [one for one in sources if not isinstance(one, LabelledFrames)]
    scenarios = [one if isinstance(one, Scenario) else one.drawn(first, 0) for one in simulated]
    # The count of workers changes no example, so a run may resume with another.
    described = recipe.model_dump(exclude={"workers"}) | {"scenarios": [one.model_dump() for one in scenarios]}
    if any(fingerprints := [profile_fingerprint(one) for one in scenarios]):
        described["profiles"] = fingerprints
    if any(digests := [one.file_digests() for one in scenarios]):
        described["files"] = digests
    if not all(isinstance(one, Scenario) for one in sources):
        described["varying"] = [_what_varies(one) for one in sources]
    # An array or a function among a source's overrides has its label in that source's scenario.
    return json.dumps(to_jsonable_python(described, fallback=lambda value: type(value).__name__), indent=1) + "\n"


def _what_varies(source: DataSource) -> object:
    if isinstance(source, LabelledFrames):
        return hashlib.sha256(source.truth.position.numpy().tobytes()).hexdigest()
    return None if isinstance(source, Scenario) else [source.tables, source.snr_db]


def same_run(stored: bytes, description: str) -> bool:
    """Whether a recipe.json means what `description` does. A key that it lacks has its default value."""
    try:
        if stored == description.encode():
            return True
        earlier, current = json.loads(stored), json.loads(description)
        # Version 0.1.0 noted no digest of an orbit file.
        return _meaning({"files": current.get("files"), **earlier}) == _meaning(current)
    except (ValueError, TypeError, KeyError, RecursionError):
        return False


def _meaning(table: dict[str, Any]) -> tuple[Recipe, list[Scenario], object]:
    scenarios = [Scenario.model_validate(one) for one in table["scenarios"]]
    # The scenarios are what the sources come to, however those are spelt.
    settings = {key: table[key] for key in table if key not in ("scenarios", "sources", "set", *_FOUND)}
    return Recipe.model_validate(settings), scenarios, [table.get(key) for key in _FOUND]
