"""The command that remakes the published results."""

import re

import pytest
import remake
from helpers import ROOT


def test_it_goes_on_after_a_failure_and_starts_afresh_for_other_code(tmp_path):
    log, progress = tmp_path / "log", tmp_path / "runs" / "progress.json"
    steps = {name: ["-c", f"open({str(log)!r}, 'a').write({name!r})"] for name in "abc"}
    for digest in ("old", "new"):
        with pytest.raises(SystemExit, match="b did not finish"):
            remake.run(steps | {"b": ["-c", "raise SystemExit(1)"]}, progress, digest)
    remake.run(steps, progress, "new")
    assert log.read_text() == "aabc" and not progress.exists()


def test_it_has_a_step_for_every_script_and_part():
    commands = [" ".join(arguments) for arguments in remake.steps(ROOT).values()]
    for script in (ROOT / "eval").glob("*.py"):
        for part in re.findall(r"^def (\w+)\(\) -> None", script.read_text(), re.MULTILINE):
            assert f"{script.resolve()} {part}" in commands
        assert (
            "save_rows(" not in script.read_text()
            or script.name == "common.py"
            or any(script.name in one for one in commands)
        )
