"""What all methods share: the base classes of states and of their equations, and observables."""
