"""Programs that were written against release 0.1.0 keep working, and their seeds keep their meaning."""

import json

import interface
import pytest
from helpers import DATA

import torchleo

RELEASED = json.loads((DATA / "v1" / "interface.json").read_text())


def test_every_name_field_and_status_is_kept():
    assert set(RELEASED["names"]) <= set(torchleo.__all__)
    now = interface.fields()
    for kind, names in RELEASED["fields"].items():
        assert set(names) <= set(now[kind]), kind
    for name, (value, reason) in RELEASED["statuses"].items():
        assert (torchleo.Status[name], torchleo.Status[name].reason) == (value, reason)


def test_every_argument_keeps_its_place_and_default_and_new_ones_are_optional():
    now = interface.signatures()
    for function, released in RELEASED["signatures"].items():
        positional = [one for one in released if one[1] == "POSITIONAL_OR_KEYWORD"]
        assert now[function][: len(positional)] == positional, function
        assert all(one in now[function] for one in released), function
        assert all(one in released or one[2] != "required" for one in now[function]), function


def test_every_command_keeps_its_flags_and_their_defaults():
    now = interface.flags()
    for command, flags in RELEASED["flags"].items():
        assert flags.items() <= now[command].items(), command


@pytest.mark.parametrize("preset", interface.PRESETS)
def test_a_preset_keeps_its_settings_and_a_seed_its_draws(preset):
    now = interface.settings(preset)
    for key, value in RELEASED["settings"][preset].items():
        assert value.items() <= now[key].items() if isinstance(value, dict) else value == now[key], key
    assert interface.draws(preset) == pytest.approx(RELEASED["draws"][preset], abs=2e-4)
