"""Errors against independent answers, and the scripts that make those answers."""
