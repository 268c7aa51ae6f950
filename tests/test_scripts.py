"""The README, the tutorials, the examples and the comparisons all run."""

import ast
import re
import runpy
import subprocess
import sys
import tomllib
import warnings
from pathlib import Path

import matplotlib.pyplot as plt
import nbformat
import numpy as np
import pytest
import qutip
from helpers import on_site
from scipy.spatial.distance import squareform

import netket_vmcs as vmcs

ROOT = Path(__file__).parents[1]
TUTORIALS = sorted((ROOT / "docs" / "tutorials").glob("*.md"))
NOTEBOOKS = runpy.run_path(ROOT / "docs" / "hooks" / "notebooks.py")
EXAMPLES = sorted((ROOT / "examples").glob("*.py"))
COMPARISONS = [
    f"{path.parent.name}.{path.stem}"
    for path in sorted(ROOT.glob("comparisons/*/*.py"))
    if "__main__" in path.read_text()
]
SMALLER = {"xyz_sweep": ["3"], "rydberg_pulse": ["3"], "superradiance": ["4"], "shots": ["2"]}
SMALLER |= {"fit": ["2"], "squeezing": ["3"], "echo": ["4"], "dipolar": ["3"], "transport": ["6"]}
SMALLER |= {"laser": ["30"]}
LIGHT = ("accuracy.ordered", "speed.regimes", "speed.transport")
HEAVY = ("large_lattice", "light", "squeezing", "superradiance")


def long_unless(is_light, value):
    return pytest.param(value, marks=[] if is_light else [pytest.mark.long])


def code_of(page):
    """The code of the notebook that is made from a page."""
    made = nbformat.reads(NOTEBOOKS["notebook"](page.read_text()), 4)
    nbformat.validate(made)
    return "\n".join(cell.source for cell in made.cells if cell.cell_type == "code")


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """In this process, which has the imports and much of the compiled code. Returns the output."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(ROOT)

    def run(runner, script, *arguments):
        monkeypatch.setattr(sys, "argv", [str(script), *map(str, arguments)])
        runner(str(script), run_name="__main__")
        return capsys.readouterr().out

    yield run
    plt.close("all")


@pytest.mark.parametrize("page", TUTORIALS, ids=lambda path: path.stem)
def test_a_tutorial_and_its_notebook_hold_exactly_its_example(page):
    example = ast.parse((ROOT / "examples" / f"{page.stem}.py").read_text())
    del example.body[0]
    if "sys.argv" in ast.unparse(example):
        example.body[:0] = ast.parse("import sys; del sys.argv[1:]").body
    assert ast.unparse(ast.parse(code_of(page))) == ast.unparse(example)


def test_writing_the_notebooks_leaves_an_edited_one_alone(run, tmp_path):
    (tmp_path / "shots.ipynb").write_text("edited")
    assert "there already" in run(runpy.run_path, NOTEBOOKS["__file__"], tmp_path)
    assert (tmp_path / "shots.ipynb").read_text() == "edited"
    assert len([*tmp_path.glob("*.ipynb")]) == len(TUTORIALS)
    assert ".md" not in (tmp_path / "first_steps.ipynb").read_text()


def test_the_citation_and_the_changelog_have_the_version():
    version = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["version"]
    assert f"\nversion: {version}\n" in (ROOT / "CITATION.cff").read_text()
    assert f"\n## {version}\n" in (ROOT / "CHANGELOG.md").read_text()


def test_the_index_lists_every_comparison():
    index = (ROOT / "comparisons" / "README.md").read_text()
    assert sorted(re.findall(r"^\| `(\w+\.\w+)`", index, re.M)) == COMPARISONS


def test_every_tuned_number_is_switched_off_in_the_study_or_is_a_scale():
    from comparisons.accuracy import heuristics

    for method, tuning in heuristics.TUNINGS.items():
        suites = [s for s, own in heuristics.SETTINGS.items() if method in (own["ansatz"], "bands")]
        switched = {name for suite in suites for name in heuristics.OFF[suite]} & {*vars(tuning)}
        scales = heuristics.SCALES.get(method, "").split()
        assert sorted([*switched, *scales]) == sorted(vars(tuning))


def test_the_third_order_closure_is_exact_for_three_atoms():
    emission = runpy.run_path(ROOT / "comparisons/peers/closures.py")["emission"]
    rng = np.random.default_rng(0)
    exchange, shared = (squareform(rng.uniform(-0.4, 0.4, 3)) for _ in range(2))
    rates = np.eye(3) + shared
    down = [on_site(qutip.sigmam(), i, 3) for i in range(3)]
    times = np.linspace(0, 2, 9)
    hamiltonian, rate = (
        sum(x * down[i].dag() * down[j] for (i, j), x in np.ndenumerate(m))
        for m in (exchange, rates)
    )
    jumps = [
        sum(x * d for x, d in zip(row, down, strict=True)) for row in np.linalg.cholesky(rates).T
    ]
    exact = qutip.mesolve(
        hamiltonian, qutip.basis([2] * 3, [0] * 3), times, jumps, e_ops=[rate / 3]
    )
    errors = [
        np.abs(emission(exchange, rates, times, order) - exact.expect[0]).max() for order in (2, 3)
    ]
    assert errors[1] < 1e-4 < errors[0] < 2e-2


def test_truncated_wigner_is_exact_for_free_spins():
    bloch_vectors = runpy.run_path(ROOT / "comparisons/peers/wigner.py")["bloch_vectors"]
    times = np.linspace(0, 3, 7)
    pauli, plus = [qutip.sigmax(), qutip.sigmay(), qutip.sigmaz()], qutip.Qobj([1, 1]).unit()
    exact = qutip.mesolve(pauli[0], plus, times, [qutip.sigmam()], e_ops=pauli).expect
    np.testing.assert_allclose(bloch_vectors(8, 2, 0, times, 2000, 8), exact, atol=1e-2)


@pytest.mark.slow
def test_the_readme(tmp_path):
    command = [sys.executable, "-c", code_of(ROOT / "README.md")]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert "converged=True" in done.stdout, done.stderr
    assert (tmp_path / "readme.png").stat().st_size > 5000


@pytest.mark.slow
@pytest.mark.parametrize(
    "script", [long_unless(p.stem not in HEAVY, p) for p in EXAMPLES], ids=lambda p: p.stem
)
def test_an_example_draws_its_figure_and_warns_only_if_it_means_to(script, run, tmp_path):
    with warnings.catch_warnings(record=True, action="always") as caught:
        run(runpy.run_path, script, *SMALLER.get(script.stem, []))
    warned = any(warning.category is vmcs.AccuracyWarning for warning in caught)
    assert warned == (script.stem in ("large_lattice", "dipolar"))
    assert (tmp_path / f"{script.stem}.png").stat().st_size > 5000


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::netket_vmcs.AccuracyWarning", "ignore:.*found in sys.modules")
@pytest.mark.parametrize("name", [long_unless(name in LIGHT, name) for name in COMPARISONS])
def test_a_comparison_runs_in_quick_mode(name, run, tmp_path):
    if name == "peers.pauli":
        pytest.importorskip("ppvm")
    command = (runpy.run_module, f"comparisons.{name}", "--quick", "--out", tmp_path)
    assert "measuring" in run(*command)
    assert "versions" in max(tmp_path.glob("*.json")).read_text()
    if name == "accuracy.trajectories":
        assert "measuring" not in run(*command)
