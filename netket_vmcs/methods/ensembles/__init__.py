"""Three methods for sites that are alike within each kind, at a cost that hardly grows with N.

| To read about | Open |
|---|---|
| what `solve` calls, and what each method takes | `method.py` |
| the kinds of a task, and its terms and operators by kind | `kinds.py` |
| the symmetries of phase, such as a conserved number of excitations | `charges.py` |
| what the three states share | `state.py` |
| "exact": the elements of one kind, and of all | `dicke.py`, `occupations.py`, `basis.py` |
| its state, and its runs | `exact.py`, `exact_runs.py` |
| "cumulants": central moments up to an order | `hierarchy.py`, `moments.py`, `moment_runs.py` |
| "coherent": a signed mixture of uniform products | `components.py` |
| one run, and the errors from a sequence of them | `runs.py`, `estimates.py` |
| steady states and cycles | `settling.py`, `locking.py` |
| correlations in time, and spectra | `responses.py` |
| every tuned number | `tuning.py` |
"""
