"""Numerical tools that know no physics: ODE steppers, Newton's method, budgets."""
