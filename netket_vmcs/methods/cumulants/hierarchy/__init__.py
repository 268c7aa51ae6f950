"""The right-hand side of the cumulants' equations as lists of products, and what it drops."""
