"""A description of the public interface. tests/data/v1/interface.json is this script's output at release 0.1.0."""

import dataclasses
import inspect
import json

import torch
import typer

import torchleo
from torchleo.cli.main import app

PRESETS = ("paper-random", "paper-beam", "street", "street-beam", "urban", "harsh")


def arguments(function):
    """Each parameter's name, kind and default. A default that is no plain value is only said to exist."""
    found = []
    for one in inspect.signature(function).parameters.values():
        plain = isinstance(one.default, str | int | float | None)
        found.append(
            [
                one.name,
                one.kind.name,
                "required" if one.default is one.empty else repr(one.default) if plain else "some",
            ]
        )
    return found


def signatures():
    found = {name: getattr(torchleo, name) for name in torchleo.__all__}
    methods = {
        "Scenario": ["load", "to_toml"],
        "Fix": ["from_position"],
        "Frames": ["to", "cat", "replace"],
        "FrameFile": ["__init__", "blocks", "read"],
        "Results": ["column"],
        "SimulatedDataset": ["__init__", "batch"],
        "SimulatedDataModule": ["__init__"],
    }
    functions = {name: one for name, one in found.items() if not isinstance(one, type)}
    functions |= {f"{name}.{method}": getattr(found[name], method) for name in methods for method in methods[name]}
    return {name: arguments(function) for name, function in functions.items()}


def fields():
    """The fields and properties of what the functions return."""
    frames, truth = torchleo.simulate(torchleo.Scenario.load("street", {"radio.subcarriers": 64, "radio.symbols": 16}))
    fix, setup = torchleo.locate(frames), frames.setup
    values = [frames, setup, setup.numerology, setup.prior, setup.search, truth, truth.paths, fix, fix.channel]
    values += [torchleo.acquire(frames), torchleo.crlb(frames, truth)]
    found = {}
    for kind in (*map(type, values), torchleo.Results):
        properties = [name for name, one in inspect.getmembers(kind) if hasattr(one, "__get__") and not callable(one)]
        names = [field.name for field in dataclasses.fields(kind)] + properties
        found[kind.__name__] = sorted(name for name in names if not name.startswith("_"))
    return found


def flags():
    commands = typer.main.get_command(app).commands
    return {name: {one.opts[0]: str(one.default) for one in command.params} for name, command in commands.items()}


def draws(preset):
    """Some numbers of frame 3 of seed 7, from the scene to the noise."""
    frames, truth = torchleo.simulate(preset, 1, 60, seed=7, start=3)
    setup = frames.setup
    parts = [truth.position, truth.clock_bias * 1e6, truth.cfo * 1e6, setup.sat_position / 1e3, setup.sat_velocity]
    parts += [
        setup.ris_profile[0, -1, :2],
        frames.pilots[0, -1, :2],
        frames.samples[0, ::100, -1],
        truth.paths.gain[0, :, -1],
    ]
    return [
        round(x, 6) for one in parts for x in (torch.view_as_real(one) if one.is_complex() else one).flatten().tolist()
    ]


def settings(preset):
    return torchleo.Scenario.load(preset).model_dump(mode="json")


if __name__ == "__main__":
    described = {
        "names": torchleo.__all__,
        "signatures": signatures(),
        "fields": fields(),
        "statuses": {one.name: [int(one), one.reason] for one in torchleo.Status},
        "flags": flags(),
        "settings": {preset: settings(preset) for preset in PRESETS},
        "draws": {preset: draws(preset) for preset in PRESETS},
    }
    entries = (f"{json.dumps(key)}: {json.dumps(value)}" for key, value in described.items())
    print("{\n" + ",\n".join(entries) + "\n}")
