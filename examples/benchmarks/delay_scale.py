"""What a delay costs on a 3-D walk of up to 100,000 states, whose labels are noisy."""

import numpy as np
import systems
from measure import duration, table, timed

import msm_revfix as mr

SHAPES = [(25, 20, 20), (50, 50, 40)]
LAG, DELAY = 1, "auto"
FRAMES_A_STATE, FRAMES_A_RUN = 100, 5000


def noisy_runs(shape):
    """Runs across a barrier of 3 kT, seen up to two cells off along the axis that crosses it."""
    rng, flux = np.random.default_rng(0), systems.two_wells(shape, 3, reach=4)
    pi, layer = flux.sum(axis=1), shape[1] * shape[2]
    starts = rng.choice(len(pi), len(pi) * FRAMES_A_STATE // FRAMES_A_RUN, p=pi)
    along, across = np.divmod(
        systems.walks(systems.normalised(flux), starts, FRAMES_A_RUN, rng), layer
    )
    along += rng.integers(-2, 3, along.shape, dtype=along.dtype)
    return list(along.clip(0, shape[0] - 1) * layer + across)


def _fit(runs, delay):
    model = mr.RiemannianReversibleMSM(LAG, delay=delay).fit_fetch(runs)
    return model, model.timescales(3)


def _row(shape, repeats):
    runs = noisy_runs(shape)
    plain_seconds, (plain, before) = timed(lambda: _fit(runs, 0), repeats, budget=30)
    seconds, (model, after) = timed(lambda: _fit(runs, DELAY), repeats, budget=30)
    return [
        f"{plain.n_states:,}",
        f"{sum(map(len, runs)):,}",
        duration(plain_seconds),
        duration(seconds),
        f"{seconds / plain_seconds:.1f}",
        np.count_nonzero(model.delay_correction.corrected),
        f"{before[0]:,.0f} to {after[0]:,.0f}",
    ]


def delay_at_scale(options):
    shapes, repeats = ([(12, 5, 5)], 1) if options.quick else (SHAPES, 3)
    header = ["states", "frames", "fit with three timescales", "the same with a delay", "ratio"]
    header += ["processes corrected", "slowest timescale"]
    yield "delay-scale", table(header, [_row(shape, repeats) for shape in shapes])
