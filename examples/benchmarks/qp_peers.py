"""General QP solvers on the reduced problem: one unknown a pair, and only row sums to meet."""

import clarabel
import numpy as np
import piqp
from scipy import sparse


class ReducedProblem:
    """Minimise `|x - a|^2 / 2` with `B x = 1` and `x >= 0`, under full support."""

    def __init__(self, A, pi):
        i, j = self.i, self.j = np.triu_indices(len(A))
        length = np.hypot(pi[i], pi[j])
        self.forward = np.where(i == j, 1, pi[j] / length)
        self.backward = np.where(i == j, 0, pi[i] / length)
        self.a = self.forward * A[i, j] + self.backward * A[j, i]
        places = (np.r_[i, j], np.tile(np.arange(len(i)), 2))
        self.B = sparse.csc_matrix((np.r_[self.forward, self.backward], places))
        self.identity = sparse.identity(len(i), format="csc")

    def matrix(self, x):
        P = np.zeros((self.B.shape[0],) * 2)
        P[self.j, self.i] = self.backward * x
        P[self.i, self.j] = self.forward * x
        return P

    def piqp(self, tol, method):
        solver = piqp.SparseSolver()
        settings = solver.settings
        settings.kkt_solver = getattr(piqp.KKTSolver, method)
        settings.eps_abs = settings.eps_duality_gap_abs = tol
        settings.eps_rel = settings.eps_duality_gap_rel = tol
        ones = np.ones(self.B.shape[0])
        solver.setup(self.identity, -self.a, self.B, ones, x_l=np.zeros(len(self.a)))
        solver.solve()
        return self.matrix(solver.result.x)

    def clarabel(self, tol, method):
        settings, (n, m) = clarabel.DefaultSettings(), self.B.shape
        settings.verbose, settings.direct_solve_method = False, method
        settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = tol
        rows = sparse.vstack([self.B, -self.identity], format="csc")
        cones = [clarabel.ZeroConeT(n), clarabel.NonnegativeConeT(m)]
        sums = np.r_[np.ones(n), np.zeros(m)]
        solver = clarabel.DefaultSolver(self.identity, -self.a, rows, sums, cones, settings)
        return self.matrix(np.array(solver.solve().x))


METHODS = {"piqp": ("sparse_ldlt", "sparse_ldlt_ineq_cond"), "clarabel": ("qdldl", "faer")}
