"""Simulate an SDE for as long as you like in little memory, and fit its counts."""

import numpy as np

import msm_revfix as mr

DT, STRIDE, LAG, TURN = 1e-3, 100, 5, 2 * np.pi

grid = mr.GridStates(30, bounds=(0, TURN), periodic=True).fit([0.0])
chunks = mr.langevin_chunks(
    mr.butane_gradient,
    np.pi,
    20_000_000,
    dt=DT,
    period=TURN,
    stride=STRIDE,
    chunk_size=50_000,
    overlap=LAG,  # so that no pair is lost between chunks
    random_state=0,
)
counts = sum(mr.count_transitions(grid.transform(chunk), LAG, n_states=30) for chunk in chunks)
model = mr.RiemannianReversibleMSM(LAG).fit_from_counts(counts).fetch_model()
print("slowest timescales:", model.timescales(2) * STRIDE * DT)
print(mr.free_energies(model))
