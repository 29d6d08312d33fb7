"""Minimise your own cost over reversible chains: here the negative log-likelihood of counts."""

import numpy as np
import pymanopt

from msm_revfix import ReversibleManifold

counts = np.array([[90, 12, 3], [8, 60, 15], [5, 11, 40]])
pi = np.array([0.4, 0.35, 0.25])
manifold = ReversibleManifold(pi, random_state=0)


@pymanopt.function.numpy(manifold)
def cost(point):
    return -np.sum(counts * np.log(manifold.to_transition_matrix(point)))


@pymanopt.function.numpy(manifold)
def gradient(point):
    return -counts / point


@pymanopt.function.numpy(manifold)
def hessian(point, direction):
    return counts * direction / point**2


problem = pymanopt.Problem(manifold, cost, euclidean_gradient=gradient, euclidean_hessian=hessian)
run = pymanopt.optimizers.TrustRegions(verbosity=0).run(problem)
P = manifold.to_transition_matrix(run.point)
print(P.round(4))
