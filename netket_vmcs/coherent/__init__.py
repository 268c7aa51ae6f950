"""The paper's ansatz, a signed mixture of product states, and its variant on patches."""
