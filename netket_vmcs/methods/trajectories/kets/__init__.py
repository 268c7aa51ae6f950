"""Apply local operators to a ket, without a matrix on the whole lattice.

A time step copies the ket into the cache tile by tile, and applies many gates to each tile in place
(`splitting.py`). For strings, which may be of any length, a ket is read as a matrix (`strings.py`).
Its columns are the states of the last few sites, the inner ones, and its rows those of the outer
sites. On a row, a string is a few lines of the form new[l] += coefficient[l] × old[l + shift]. The
loops of both are in `loops.py`, and are vectorised for sites of any dimension.
"""
