"""The equation of motion T θ̇ = F for each layout, built from `integrals` and `loops`."""
