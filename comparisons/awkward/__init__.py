"""A seeded generator of awkward problems with known answers. It uses only the public API.

`systems` writes a model down, `exact` and `closed_forms` answer it without the package, `families`
draws models, and `cases` draws a call for each and judges the result. `sequences` draws loops of
calls, and `measured` judges the measurements of their last state. `alike` draws `vmcs.Ensembles`.
"""
