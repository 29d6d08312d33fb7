"""The nearest reversible chain: the problem, its manifold, the solvers and Algorithm 1."""
