"""The parts of `average`: the user's random problems, and the solution of each in turn."""
