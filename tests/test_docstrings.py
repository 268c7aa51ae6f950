"""The examples in the docstrings run, and print what they show."""

import doctest
import inspect

import matplotlib.pyplot as plt
import pytest

import netket_vmcs as vmcs

WITHOUT_EXAMPLE = {"AccuracyWarning", "NonFiniteError", "SweepResult", "Comparison", "Reference"}
WITHOUT_EXAMPLE |= {"AverageResult"}


def public_objects():
    """The public functions and classes, and the package's own methods of the state."""
    found = {}
    for module in (vmcs, vmcs.reference, vmcs.plot, vmcs.quantities):
        found |= {f"{module.__name__}.{name}": getattr(module, name) for name in module.__all__}
    for name, method in inspect.getmembers(vmcs.VMCSState, inspect.isroutine):
        is_ours = str(getattr(method, "__module__", "")).startswith("netket_vmcs")
        if is_ours and name[0] != "_" and ":meta private:" not in method.__doc__:
            found[f"VMCSState.{name}"] = method
    return {
        name: own
        for name, own in found.items()
        if callable(own) and own.__name__ not in WITHOUT_EXAMPLE
    }


def run_examples(name, text, names):
    test = doctest.DocTestParser().get_doctest(text, names, name, None, None)
    failed, attempted = doctest.DocTestRunner().run(test, clear_globs=False)
    assert attempted and not failed
    return test.globs


@pytest.fixture(scope="module")
def model():
    return run_examples("netket_vmcs", vmcs.__doc__, {})


@pytest.mark.slow
@pytest.mark.filterwarnings("error::netket_vmcs.AccuracyWarning")
@pytest.mark.parametrize("name", public_objects())
def test_a_public_function_has_an_example_that_runs(name, model, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    run_examples(name, public_objects()[name].__doc__, model)
    plt.close("all")
