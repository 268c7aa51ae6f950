"""The steady state of a ring of 16 against the field, beside `qutip.mcsolve`."""

from comparisons.common import Study
from comparisons.paper.figures import steady_state_against_field

if __name__ == "__main__":
    steady_state_against_field(Study("paper_ring", __doc__), (16,), "xy")
