"""Tools that move an ansatz in time and let it relax, shared by the methods and the drivers."""
