"""How "auto" chooses, and that the clock has no say in it."""

import re
import time
from functools import partial
from itertools import count

import numpy as np
import pytest
from helpers import TIMES, ising

import netket_vmcs as vmcs
from netket_vmcs.methods.cumulants.method import CumulantMethod
from netket_vmcs.methods.interface import Cost

QUIET = {"show_progress": False}


def test_the_result_says_why_its_ansatz_was_chosen():
    small, large = (vmcs.solve(ising(n), None, TIMES, **QUIET).choice.splitlines() for n in (4, 30))
    assert small[0].startswith("exact: tried") and "met the tolerance" in small[0]
    assert small[1].startswith("cumulants: not tried")
    assert large[0].startswith("cumulants: tried")
    assert any(line.startswith("exact: refused") for line in large)


def test_a_method_makes_way_after_the_same_work_whatever_the_clock_does(monkeypatch):
    """The clock stands still, or gains a millisecond whenever it is read."""
    monkeypatch.setattr(CumulantMethod, "assess", lambda self, task: Cost(0, "it is to come first"))
    lind = ising(8, 3, 4, 0.1)
    results = []
    for tick in (0, 1e-3):
        monkeypatch.setattr(time, "monotonic", partial(next, count(0, tick)))
        results.append(vmcs.solve(lind, [1, 0, 0], TIMES, tol=1e-5, max_seconds=1e3, **QUIET))
    idle, busy = results
    assert "it was paused" in idle.choice and busy.choice == idle.choice
    assert len({run["ansatz"] for run in idle.runs}) == 2
    np.testing.assert_array_equal([*busy.expect.values()], [*idle.expect.values()])
    np.testing.assert_array_equal([*busy.error.values()], [*idle.error.values()])


def test_when_the_clock_ends_a_method_it_ends_the_call(monkeypatch):
    monkeypatch.setattr(time, "monotonic", partial(next, count(0, 0.5)))
    with pytest.warns(vmcs.AccuracyWarning, match="max_seconds"):
        result = vmcs.solve(ising(30), [1, 0, 0], TIMES, tol=1e-7, **QUIET)
    assert "`max_seconds` ended it" in result.choice and "coherent: not tried" in result.choice


def test_the_warning_says_how_much_more_time_one_more_run_takes(monkeypatch):
    def warning_and_runs(**limit):
        with pytest.warns(vmcs.AccuracyWarning, match=next(iter(limit))) as caught:
            result = vmcs.solve(ising(30), [1, 0, 0], TIMES, None, 1e-9, **limit, **options)
        return str(caught[-1].message), [run for run in result.runs if "until" not in run]

    options = {"ansatz": "cumulants", **QUIET}
    assert "One more run" not in warning_and_runs(max_parameters=50)[0]
    monkeypatch.setattr(time, "monotonic", partial(next, count(0, 0.1)))
    message, runs = warning_and_runs(max_seconds=180)
    seconds = int(re.search(r"One more run would take about (\d+) s", message)[1])
    assert len(warning_and_runs(max_seconds=180 + seconds)[1]) > len(runs)


def test_no_progress_bar_forecasts_a_time(capsys):
    vmcs.solve(ising(12), None, TIMES)
    vmcs.sweep(lambda g: ising(2, g), [1, 2])
    vmcs.TDVP(lind := ising(2), vmcs.VMCSState(lind.hilbert.physical)).run(1)
    bars = capsys.readouterr().err
    assert bars.count("%|") >= 3 and "<" not in bars
