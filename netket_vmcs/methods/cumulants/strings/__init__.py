"""Sets of strings, how they are stored and looked up, and moments from their cumulants."""
