"""The steady state of the 4×4 lattice against the field, beside `qutip.mcsolve`."""

from comparisons.common import Study
from comparisons.paper.figures import steady_state_against_field

if __name__ == "__main__":
    steady_state_against_field(Study("paper_4x4", __doc__), (4, 4), "xyz")
