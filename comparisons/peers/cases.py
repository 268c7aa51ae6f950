"""The paper's model on 8×8 as the peers run it, from all spins along +x."""

import numpy as np

CASES = [(2.0, 2.0), (0.0, 8.0)]
"""g and V: the paper's, and strong couplings without a field, which have a closed form."""
TIMES = np.linspace(0, 12, 61)
