"""The dissipative discrete truncated Wigner approximation, for the paper's model on a square.

Each spin is a classical vector that starts on one of its four discrete points. Decay adds the noise
that keeps its length on average: d(x + iy) = (x + iy)(−dt/2 + i dW) and dz = (z + 1)(−dt + dW).
The field, the couplings and the decay each have an exact solution, and take turns symmetrically.
"""

import numpy as np


def bloch_vectors(
    side: int, g: float, V: float, times: np.ndarray, n_samples: int, steps: int, seed: int = 0
) -> np.ndarray:
    """From +x, (3, T). There are so many `steps` between the evenly spaced `times`."""
    rng, dt, shape = np.random.default_rng(seed), times[1] / steps, (side, side, n_samples)
    x, (y, z) = np.ones(shape, np.float32), rng.choice(np.float32([-1, 1]), (2, *shape))
    dt, values = float(dt), [[1.0, 0, 0]]

    def turned(a: np.ndarray, b: np.ndarray, angle: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        cos, sin = np.cos(angle), np.sin(angle)
        return cos * a - sin * b, sin * a + cos * b

    def neighbours(z: np.ndarray) -> np.ndarray:
        return sum(np.roll(z, shift, axis) for shift in (1, -1) for axis in (0, 1))

    for _ in times[1:]:
        for _ in range(steps):
            y, z = turned(y, z, np.float32(g * dt / 2))
            noise, before = dt**0.5 * rng.standard_normal(shape, np.float32), z
            z = (z + 1) * np.exp(noise - 1.5 * dt) - 1
            x, y = turned(x, y, noise + V / 8 * dt * neighbours(before + z))
            y, z = turned(y, z, np.float32(g * dt / 2))
        values.append([x.mean(), y.mean(), z.mean()])
    return np.transpose(values)
