"""Training recipes: TOML files that say what to train, on what, and for how long."""

import json
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, Literal, Self

from pydantic import Field, model_validator
from pydantic_core import to_jsonable_python

from torchleo.core.limits import MAX_SNR_DB
from torchleo.learning.networks.weights import Architecture
from torchleo.scenario.scenario import Scenario, preset_names
from torchleo.scenario.section import Real, Section, Span, Whole, check_span
from torchleo.scenario.tables import overridden, read_table
from torchleo.simulator.scene import profile_fingerprint


class Source(Section):
    """One scenario to draw batches from."""

    scenario: str
    """A preset, or a file relative to the recipe."""
    set: dict[str, Any] = Field(default_factory=dict)
    """Overrides, such as { radio.symbols = 128 }. A `ris.profile_file` among them is relative to the recipe."""

    def overrides(self, folder: Path) -> dict[str, Any]:
        """`set`, for a recipe that lies in `folder`."""
        table = overridden({}, self.set)
        name = table["ris"].get("profile_file") if isinstance(table.get("ris"), dict) else None
        if isinstance(name, str) and name.strip().lower() != "none":
            table["ris"]["profile_file"] = str(folder.absolute() / name)
        return table


class Recipe(Section):
    """The settings of a training run. docs/training.md explains the keys; their defaults are judgements."""

    format_version: Literal[1, 2] = 1
    """That of the weights to make, which chooses the networks."""
    network: Architecture = Architecture()
    start_from: str | None = None
    """Weights to fine-tune, whose architecture then holds: "shipped", or a file relative to the recipe."""
    sources: tuple[Source, ...] = Field((Source(scenario="street"),), min_length=1, max_length=1000)
    """The batches take these in turn."""
    snr_db: Span = (35.0, 75.0)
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

    @model_validator(mode="after")
    def _check(self) -> Self:
        check_span("snr_db", self.snr_db)
        if max(map(abs, self.snr_db)) > MAX_SNR_DB:
            raise ValueError(f"snr_db must be within ±{MAX_SNR_DB:g}")
        return self

    @classmethod
    def load(cls, source: str | os.PathLike[str], overrides: Mapping[str, Any] | None = None) -> Self:
        """Read a recipe, with `overrides` such as {"steps": 100}."""
        return cls.parse(overridden(read_table(Path(source)), overrides or {}), os.fspath(source))

    def scenarios(self, folder: Path) -> list[Scenario]:
        """The sources' scenarios, for a recipe that lies in `folder`."""
        presets = preset_names()
        return [
            Scenario.load(
                source.scenario if source.scenario.lower() in presets else folder / source.scenario,
                source.overrides(folder),
            )
            for source in self.sources
        ]


def describe_run(recipe: Recipe, scenarios: Sequence[Scenario]) -> str:
    """The text of recipe.json: the recipe, and every setting of its scenarios."""
    # The count of workers changes no example, so a run may resume with another.
    described = recipe.model_dump(exclude={"workers"}) | {"scenarios": [one.model_dump() for one in scenarios]}
    if any(fingerprints := [profile_fingerprint(one) for one in scenarios]):
        described["profiles"] = fingerprints
    if any(digests := [one.file_digests() for one in scenarios]):
        described["files"] = digests
    # An array or a function among a source's overrides has its label in that source's scenario.
    return json.dumps(to_jsonable_python(described, fallback=lambda value: type(value).__name__), indent=1) + "\n"


def same_run(stored: bytes, description: str) -> bool:
    """Whether a recipe.json means what `description` does. A key that it lacks has its default value."""
    try:
        return stored == description.encode() or _meaning(stored) == _meaning(description)
    except (ValueError, TypeError, KeyError, RecursionError):
        return False


def _meaning(description: str | bytes) -> tuple[Recipe, list[Scenario], object]:
    table = json.loads(description)
    scenarios = [Scenario.model_validate(one) for one in table["scenarios"]]
    # The scenarios are what the sources come to, however those are spelt.
    settings = {key: table[key] for key in table if key not in ("scenarios", "sources", "profiles", "files")}
    return Recipe.model_validate(settings), scenarios, [table.get("profiles"), table.get("files")]
