"""The slow timescales of a model, in an array of fixed length."""

import numpy as np

from msm_revfix.msm.model import ReversibleMSM


def slowest(model: ReversibleMSM, n_timescales: int) -> np.ndarray:
    """The slowest timescales in frames, with NaN for those that a small model lacks."""
    result, known = np.full(n_timescales, np.nan), min(n_timescales, model.n_states - 1)
    if known:
        result[:known] = model.timescales(known)
    return result
