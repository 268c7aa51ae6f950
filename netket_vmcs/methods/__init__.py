"""The methods that `solve` can use, the interface that they share, and their registry."""
