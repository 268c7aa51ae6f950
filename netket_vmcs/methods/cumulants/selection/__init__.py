"""The choice of the strings to add to a set, and the error of leaving out the others."""
