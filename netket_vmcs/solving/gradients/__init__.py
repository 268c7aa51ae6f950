"""Observables as differentiable functions of a model's parameters. Start at `function.py`."""
