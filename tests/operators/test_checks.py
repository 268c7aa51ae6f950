import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import ising, space

import netket_vmcs as vmcs
from netket_vmcs.operators.checks import read_seed


def test_a_key_seeds_like_its_older_form():
    keys = [jax.random.key(0), jax.random.PRNGKey(0), np.asarray(jax.random.PRNGKey(0))]
    assert len({read_seed(key) for key in keys}) == 1
    assert read_seed(jax.random.key(1)) != read_seed(keys[0])
    assert read_seed(jnp.array(3)) == 3


@pytest.mark.parametrize(
    "make_seed",
    [lambda: jax.random.split(jax.random.key(0)), lambda: jnp.array(0.5), lambda: -1, lambda: "0"],
)
def test_any_other_seed_is_refused(make_seed):
    with pytest.raises(ValueError, match="one JAX key"):
        read_seed(make_seed())


def test_a_key_is_taken_by_states_shots_and_solvers():
    lind, key = ising(3), jax.random.key(0)
    state = vmcs.VMCSState(space(lind), 2, [1, 0, 0], seed=key)
    first, again, other = (state.sample(seed=seed) for seed in (key, key, jax.random.key(1)))
    assert (first == again).all() and (first != other).any()
    assert vmcs.solve(lind, None, [0, 1], seed=key, show_progress=False).converged
