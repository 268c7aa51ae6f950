"""Read NetKet's and QuTiP's operators into a `Model`, and check them on the way."""
