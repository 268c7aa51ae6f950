"""Apply local operators to a ket, without a matrix on the whole lattice.

A ket is read as a matrix. Its columns are the states of the last few sites, the inner ones, and
its rows those of the outer sites. On a row, any operator is a few terms of the form
new[l] += coefficient[l] × old[l + shift], and such a loop is vectorised for sites of any dimension.
"""
