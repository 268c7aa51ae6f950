"""Equations that close: the moments of a few strings that depend only on each other.

Applying L† to the observables again and again may give nothing new after polynomially many strings,
however long those are. An XX chain with dephasing and drives on its ends is the usual example. The
moments then obey ẏ = A y, with nothing left out. `method` is the entry.

`links` applies L† to strings, and `search` repeats that until the set closes. `dynamics` has the
equations and `steady` their limit. `kicks` gives the start of a correlation in time, and `state` is
what a run leaves.
"""
