"""The manual's code, the examples, and the shape of the package."""

import ast
import json
import re
import runpy

import pytest
from helpers import ROOT

import torchleo

LAYERS = [
    "core",
    "geometry",
    # Reading named arrays knows nothing of frames, so a scenario can name a file of them.
    "io.stored",
    "io.required",
    "io.npz",
    "io.matlab",
    "io.arrays",
    "orbits",
    "scenario",
    "signal",
    "model",
    "receiver",
    "simulator",
    "estimators",
    # The algebra that joins frames serves the joint bound too.
    "fusion.information",
    "fusion.clock",
    "bounds",
    "surfaces",
    "io",
    "learning",
    "locating",
    "fusion",
    "pictures",
    "evaluation",
    "cli",
]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md")), ROOT / "checkpoints" / "README.md"]


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)


def layer_of(module):
    found = [index for index, name in enumerate(LAYERS) if f"{module}.".startswith(f"torchleo.{name}.")]
    assert found or module in ("torchleo.__init__", "torchleo.__main__"), f"{module} is in no layer"
    return found[0] if found else len(LAYERS)


def test_imports_run_one_way():
    for path in (ROOT / "torchleo").rglob("*.py"):
        own = layer_of(".".join(path.relative_to(ROOT).with_suffix("").parts))
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("torchleo."):
                assert layer_of(node.module) <= own, f"{path} imports {node.module}"


def test_every_public_name_loads_and_is_in_the_manual():
    manual = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
    for name in torchleo.__all__:
        assert getattr(torchleo, name).__doc__ and f"`{name}" in manual, name


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
@pytest.mark.slow
def test_the_manuals_links_lead_somewhere_and_its_code_runs(page, tmp_path, monkeypatch):
    for target in re.findall(r"\]\((?!http|#)([^)#]+)", page.read_text(encoding="utf-8")):
        assert (page.parent / target).exists(), target
    if page.with_suffix(".ipynb").exists():
        return  # Building the site runs the notebook.
    monkeypatch.chdir(tmp_path)
    for text in blocks(page, "toml"):
        if name := re.match(r"# (\S+\.toml)", text):
            (tmp_path / name[1]).write_text(text, encoding="utf-8")
    names = {}
    for code in blocks(page, "python"):
        exec(code, names)


def test_the_notebook_is_the_tutorial():
    page = ROOT / "docs" / "tutorial.md"
    cells = json.loads(page.with_suffix(".ipynb").read_text(encoding="utf-8"))["cells"]
    texts = [
        ("```python\n{}\n```" if one["cell_type"] == "code" else "{}").format("".join(one["source"])) for one in cells
    ]
    assert "\n\n".join(texts) + "\n" == page.read_text(encoding="utf-8")


def test_the_short_examples_have_at_most_ten_lines_of_public_code():
    names = re.findall(r"`python (examples/\S+)`", (ROOT / "docs" / "evaluation.md").read_text(encoding="utf-8"))
    assert len(names) == 5
    for name in names:
        text = (ROOT / name).read_text(encoding="utf-8")
        assert sum(node.end_lineno - node.lineno + 1 for node in ast.parse(text).body[1:]) <= 10, name
        assert set(re.findall(r"torchleo\.(\w+)", text)) <= set(torchleo.__all__), name


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    ("example", "arguments", "printed"),
    [
        ("compare_your_own.py", ["--trials", "4"], "snapped"),
        ("train_your_own.py", ["--steps", "5"], "prior"),
        ("bound_along_a_pass.py", [], "pass.png"),
        ("track_a_constellation.py", ["--steps", "2"], "track.png"),
    ],
)
@pytest.mark.slow
def test_the_examples_run(example, arguments, printed, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("sys.argv", [example, *arguments])
    runpy.run_path(str(ROOT / "examples" / example), run_name="__main__")
    assert printed in capsys.readouterr().out
