"""The numbers of the candidate contacts, against a plain list of all the pairs."""

from itertools import combinations, product

import numpy as np
import pytest

from msm_revfix.md.residue_pairs import CandidatePairs


@pytest.mark.parametrize("n_first", [None, 1, 7])
@pytest.mark.parametrize("seed", range(5))
def test_candidates_have_their_numbers_in_the_list_of_all_pairs(n_first, seed):
    rng = np.random.default_rng(seed)
    sizes = [12] if n_first is None else [n_first, 12 - n_first]
    residues = np.concatenate([np.sort(rng.choice(16, size, replace=False)) for size in sizes])
    molecules = residues // 6
    everything = list(combinations(range(12), 2))
    pairs = everything if n_first is None else product(range(n_first), range(n_first, 12))
    least = 3 if n_first is None else 1
    expected = [
        [i, j]
        for i, j in pairs
        if abs(residues[i] - residues[j]) >= least or molecules[i] != molecules[j]
    ]
    found = CandidatePairs(residues, molecules, n_first)
    assert found[np.arange(len(found))].tolist() == expected
    assert found.numbers(np.array(everything)).tolist() == list(range(len(expected)))
