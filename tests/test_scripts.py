"""The README, the tutorials, the examples and the comparisons all run.

Those that take long are marked `scripts`, and run with `pytest -m scripts`.
"""

import ast
import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
TUTORIALS = sorted((ROOT / "docs" / "tutorials").glob("*.md"))
EXAMPLES = sorted((ROOT / "examples").glob("*.py"))
COMPARISONS = sorted(p for p in (ROOT / "comparisons").glob("*.py") if "__main__" in p.read_text())
SLOW = ("accuracy", "benchmark", "cumulants", "defaults", "exact", "neural", "paper_3x3", "scaling")
SLOW += ("paper_4x4", "paper_8x8", "small", "tensor_network")


def code_of(page):
    """A page's Python blocks, and its diffs as they read once applied."""
    blocks = []
    for kind, text in re.findall(r"^```(python|diff)\n(.*?)^```", page.read_text(), re.M | re.S):
        applied = "\n".join(line[1:] for line in text.splitlines() if not line.startswith("-"))
        blocks.append(text if kind == "python" else applied + "\n")
    return "\n".join(blocks)


@pytest.fixture
def run(tmp_path, tmp_path_factory):
    cache = tmp_path_factory.getbasetemp().parent / f"vmcs-jax-cache-{os.getppid()}"
    environment = os.environ | {
        "JAX_COMPILATION_CACHE_DIR": str(cache),
        "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0.2",
    }

    def run(*arguments):
        command = [sys.executable, *map(str, arguments)]
        done = subprocess.run(
            command, cwd=tmp_path, env=environment, capture_output=True, text=True
        )
        assert done.returncode == 0, done.stderr
        return done

    return run


@pytest.mark.parametrize("page", TUTORIALS, ids=lambda path: path.stem)
def test_a_tutorial_shows_exactly_its_example(page):
    example = ast.parse((ROOT / "examples" / f"{page.stem}.py").read_text())
    del example.body[0]
    assert ast.unparse(ast.parse(code_of(page))) == ast.unparse(example)


@pytest.mark.scripts
def test_the_readme(run):
    assert "True" in run("-c", code_of(ROOT / "README.md")).stdout


@pytest.mark.scripts
@pytest.mark.parametrize("script", EXAMPLES, ids=lambda path: path.stem)
def test_an_example_draws_its_figure_and_warns_only_if_it_means_to(script, run, tmp_path):
    warned = "AccuracyWarning" in run(script, *["3"] * (script.stem == "xyz_sweep")).stderr
    assert warned == (script.stem == "large_lattice")
    assert (tmp_path / f"{script.stem}.png").stat().st_size > 5000


@pytest.mark.scripts
@pytest.mark.parametrize(
    "script",
    [pytest.param(p, marks=[pytest.mark.slow] * (p.stem in SLOW), id=p.stem) for p in COMPARISONS],
)
def test_a_comparison_runs_in_quick_mode(script, run, tmp_path):
    assert "measuring" in run(script, "--quick", "--out", tmp_path).stdout
    assert "versions" in (tmp_path / f"{script.stem}.json").read_text()
    if script.stem == "trajectories":
        assert "measuring" not in run(script, "--quick", "--out", tmp_path).stdout
