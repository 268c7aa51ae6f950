"""Models, and dense linear algebra that shares no code with the package."""

from functools import reduce
from itertools import product

import netket as nk
import numpy as np
import qutip
from netket.operator.spin import sigmam, sigmax, sigmay, sigmaz
from scipy.sparse import csr_matrix

import netket_vmcs as vmcs

PAULI = np.array([np.eye(2), [[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]])
TIMES = np.linspace(0, 3, 13)


def ising(graph, g=2.0, V=2.0, gamma=1.0, hilbert=None):
    """The paper's model, on a graph or on a ring of that many sites."""
    graph = nk.graph.Chain(graph) if isinstance(graph, int) else graph
    degree = max(map(len, graph.adjacency_list()))
    hi = hilbert or nk.hilbert.Spin(1 / 2, graph.n_nodes)
    bond = csr_matrix(V / 2 / degree * np.diag([1, -1, -1, 1]))
    ham = nk.operator.GraphOperator(hi, graph, [csr_matrix(g / 2 * PAULI[1].real)], [bond])
    jumps = [np.sqrt(gamma) * sigmam(hi, i) for i in graph.nodes() if gamma]
    return nk.operator.LocalLiouvillian(ham, jumps)


def xyz(graph, Jx, Jy, Jz=1.0):
    hi = nk.hilbert.Spin(1 / 2, graph.n_nodes)
    bond = sum(J * np.kron(s, s).real for J, s in zip((Jx, Jy, Jz), PAULI[1:], strict=True))
    ham = nk.operator.LocalOperator(hi, [csr_matrix(bond)] * graph.n_edges, graph.edges())
    return nk.operator.LocalLiouvillian(ham, [sigmam(hi, i) for i in graph.nodes()])


def random_bonds(graph, seed=0):
    """H = Σ J σz σz with decay, which has a closed form, and the matrix J."""
    hi, bonds = nk.hilbert.Spin(1 / 2, graph.n_nodes), np.zeros((graph.n_nodes,) * 2)
    strengths = np.random.default_rng(seed).uniform(0.1, 0.4, graph.n_edges)
    bonds[tuple(np.transpose(graph.edges()))] = strengths
    matrices = [csr_matrix(J * np.diag([1.0, -1, -1, 1])) for J in strengths]
    ham = nk.operator.LocalOperator(hi, matrices, graph.edges())
    jumps = [sigmam(hi, i) for i in graph.nodes()]
    return nk.operator.LocalLiouvillian(ham, jumps), bonds + bonds.T


def free_precession(bonds, t):
    """⟨σx + iσy⟩ of each site from +x, (N, T). A neighbour turns it one way until it decays."""
    angle = t * (2 * bonds[..., None] + 0.5j)
    factors = np.exp(-t / 2) * (np.cos(angle) + t / 2 * np.sinc(angle / np.pi))
    return np.exp(-t / 2) * factors.prod(axis=1)


def rotations(n):
    return np.array([np.roll(np.arange(n), k) for k in range(n)])


def space(lind):
    return lind.hilbert.physical


def spins(hi):
    """Three components on the first site, and a correlation."""
    obs = {"x": sigmax(hi, 0), "y": sigmay(hi, 0), "z": sigmaz(hi, 0)}
    return obs | {"zz": sigmaz(hi, 0) @ sigmaz(hi, 1)} if hi.size > 1 else obs


def random_matrix(rng, size):
    return (rng.normal(size=(size, size)) + 1j * rng.normal(size=(size, size))) / size


def random_liouvillian(n, seed, symmetric=False, dim=2):
    """Complex terms and jumps on one to three unsorted sites."""
    rng, hi = np.random.default_rng(seed), nk.hilbert.Spin((dim - 1) / 2, n)
    ham, jumps = nk.operator.LocalOperator(hi, dtype=complex), []
    for size in range(1, min(n, 3 if dim == 2 else 2) + 1):
        a, b = random_matrix(rng, dim**size), random_matrix(rng, dim**size)
        sites, others = rng.permutation(n)[:size], rng.permutation(n)[:size]
        for shift in range(n if symmetric else 1):
            ham += nk.operator.LocalOperator(hi, a + a.conj().T, ((sites + shift) % n).tolist())
            jumps.append(nk.operator.LocalOperator(hi, b, ((others + shift) % n).tolist()))
    return nk.operator.LocalLiouvillian(ham, jumps)


def apply_dense(lind, rho):
    ham = lind.hamiltonian.to_dense()
    change = -1j * (ham @ rho - rho @ ham)
    for jump in (op.to_dense() for op in lind.jump_operators):
        decay = jump.conj().T @ jump
        change += jump @ rho @ jump.conj().T - (decay @ rho + rho @ decay) / 2
    return change


def string_basis(n, basis=PAULI):
    return np.array([reduce(np.kron, factors) for factors in product(basis, repeat=n)])


def random_state(hi, count=3, group=None, seed=0, **options):
    """Signed weights, and vectors that need not be physical."""
    rng = np.random.default_rng(seed)
    state = vmcs.VMCSState(hi, count, symmetries=group, **options)
    weights = rng.normal(size=count)
    state.parameters = {
        "weights": weights + (1 - weights.sum()) / count,
        "bloch_vectors": 0.5 * rng.normal(size=state.parameters["bloch_vectors"].shape),
    }
    return state


def evolve(lind, state, times=TIMES, obs=None, **options):
    obs = obs or spins(state.hilbert_physical)
    log = nk.logging.RuntimeLog()
    driver = vmcs.TDVP(lind, state, t0=times[0], **options)
    driver.run(times[-1] - times[0], out=log, obs=obs, tstops=times, show_progress=False)
    return {name: np.array(log.data[name]["Mean"]) for name in obs}


def largest_difference(values, exact):
    return max(np.max(np.abs(values[name] - exact[name])) for name in exact)


def error_against_qutip(lind, hi, initial=None, count=None, group=None, times=TIMES, obs=None):
    obs = obs or spins(hi)
    exact = vmcs.reference.mesolve(lind, initial, times, obs).expect
    state = vmcs.VMCSState(hi, count, initial, group)
    return largest_difference(evolve(lind, state, times, obs), exact)


def on_site(operator, site, n):
    return qutip.expand_operator(operator, [operator.shape[0]] * n, site)


def qobjs(*operators):
    return [qutip.Qobj(np.array(o.to_dense()), dims=[list(o.hilbert.shape)] * 2) for o in operators]


def random_qobj(rng, dims, sites):
    own = [dims[site] for site in sites]
    matrix = qutip.Qobj(random_matrix(rng, np.prod(own)), dims=[own, own])
    return qutip.expand_operator(matrix, dims, list(sites))


def random_qutip_model(n, seed, symmetric=False):
    """Like `random_liouvillian`, without the time that NetKet takes to compile its matrices."""
    rng, halves, jumps = np.random.default_rng(seed), [], []
    for size, found in product((1, 2, 3), (halves, jumps)):
        operator = random_qobj(rng, [2] * n, rng.permutation(n)[:size].tolist())
        found += [
            operator.permute(order.tolist()) for order in rotations(n)[: n if symmetric else 1]
        ]
    return sum(half + half.dag() for half in halves), jumps
