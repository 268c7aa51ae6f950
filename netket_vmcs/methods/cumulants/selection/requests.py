"""Weigh each string by how much it enters the user's observables directly."""

import numpy as np

from netket_vmcs.ansatz.observables import Observables
from netket_vmcs.methods.cumulants.strings.keys import MAX_LENGTH, encode
from netket_vmcs.methods.cumulants.strings.moments import subsets
from netket_vmcs.methods.cumulants.strings.sets import Lattice, StringSet
from netket_vmcs.methods.cumulants.tuning import TUNING


class Requests:
    """The strings that the observables are made of, and their parts, each with a weight."""

    def __init__(self, lattice: Lattice, observables: Observables) -> None:
        self.observables = observables
        scaled = abs(observables.matrix) / np.maximum(observables.sizes, 1e-300)[:, None]
        scaled *= observables.emphasis
        largest = scaled.max(axis=0).toarray().ravel() if scaled.size else np.zeros(0)
        done = 0
        parts, shares = [np.zeros((0, MAX_LENGTH), np.int32)], [np.zeros(0)]
        for sites, letters in observables.batches:
            count, length = sites.shape
            done += count
            for legs in subsets(length, length) if length <= MAX_LENGTH else ():
                parts.append(encode(sites[:, legs], letters[:, legs]))
                # The many parts of a long string share its weight.
                shares.append(largest[done - count : done] / 2 ** (max(length - 3, 0) / 2))
        codes, weights = np.concatenate(parts), np.concatenate(shares)
        order = np.argsort(-weights, kind="stable")
        order = order[lattice.first_of_each(codes[order])]
        self._strings = StringSet(lattice, codes[order])
        self._weights = np.append(weights[order], 0)

    def weights(self, codes: np.ndarray) -> np.ndarray:
        """Return each string's weight. A mean has at least 1, and a pair `TUNING.pair_weight`."""
        weights = np.select([codes[:, 1] == 0, codes[:, 2] == 0], [1, TUNING.pair_weight])
        asked = self._strings.as_short(codes)
        weights[asked] = np.maximum(weights[asked], self._weights[self._strings.find(codes[asked])])
        return weights.astype(np.float32)

    def among(self, strings: StringSet) -> np.ndarray:
        """Return the codes of those `strings` that have a nonzero weight."""
        return strings.codes[self.weights(strings.codes) > 0]

    def missing_from(self, strings: StringSet) -> np.ndarray:
        """Return the requested strings that are not in `strings`, by decreasing weight."""
        return self._strings.codes[strings.find(self._strings.codes) < 0]
