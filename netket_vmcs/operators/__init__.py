"""NetKet and QuTiP operators become real local terms; symmetry groups; input checks."""
