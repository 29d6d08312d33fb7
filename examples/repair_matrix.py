"""The reversible chain nearest to a transition matrix, with its certificate."""

import numpy as np

from msm_revfix import nearest_reversible

A = np.array([[0.8, 0.15, 0.05], [0.1, 0.7, 0.2], [0.25, 0.125, 0.625]])
result = nearest_reversible(A)
print(result.transition_matrix.round(4))
print(f"relative distance {result.relative_distance:.3f}")
print(f"proven within {result.error_bound:.0e} of the optimum")
