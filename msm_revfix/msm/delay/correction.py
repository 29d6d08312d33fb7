"""Correcting each set of a fit: which processes, to what, and what to do when that fails."""

from dataclasses import replace

import numpy as np
from scipy.sparse import block_diag, csr_array

from msm_revfix.chains.matrices import block
from msm_revfix.msm.delay.adjustment import SPARE, Adjusted, adjust
from msm_revfix.msm.delay.pencil import TwoLagEstimate, two_lag_estimate
from msm_revfix.msm.delay.record import APART, NOISE, UNREACHED, DelayCorrection
from msm_revfix.msm.fit import Fit
from msm_revfix.msm.fit_warnings import DelayWarning
from msm_revfix.msm.kinetics import ROUGH
from msm_revfix.msm.modes import Modes
from msm_revfix.msm.solving import distances
from msm_revfix.msm.timescales import relaxation_times

BASIS_ACCURACY = 1e-8
_FIRST_LOOK, _MOST_PROCESSES = 3, 10
_REACH = 0.25  # of the delay or lag: a process that seems slower than this may truly be slow
_FEW_FRAMES = 30  # in a set, below which every estimate is noise
_SIDE_EFFECT = 3  # how much more than the corrected processes another may be slowed


def correct(fit: Fit) -> Fit:
    """The fit with the slow processes of every set corrected, where the data allow it."""
    sets, chains, records, estimates = fit.sets, dict(fit.chains), [], {}
    visits = np.add.reduceat(sets.tally.visits[sets.states], sets.bounds[:-1])
    for k, size in enumerate(np.diff(sets.bounds).tolist()):
        if size == 1 or (k > 0 and visits[k] < _FEW_FRAMES):
            records.append(DelayCorrection(fit.settings.delay, np.empty(0), np.empty(0), []))
        else:
            chains[k], record, estimates[k] = _correct_set(fit, k)
            records.append(record)
    changed = {k: chains[k].matrix for k, record in enumerate(records) if record.n_steps}
    matrix = _replace_blocks(fit.matrix, sets.bounds, changed)
    diagnostics = fit.diagnostics | (distances(sets, matrix, fit.pi) if changed else {})
    return replace(
        fit.warned(_warnings(records[0])),
        matrix=matrix,
        diagnostics=diagnostics,
        corrections=records,
        two_lag=estimates.get(0),
        uncorrected=fit,
        chains=chains,
    )


def estimate_gaps(fit: Fit, delay: int, k: int = 0) -> TwoLagEstimate:
    """The two-lag estimates for set `k` of a fit that has not been corrected."""
    chain, lagtime, n_slow = fit.chain(k), fit.settings.lagtime, fit.settings.n_slow
    frames, states = fit.sets.frames, fit.sets.members(k)
    assert frames is not None
    precedent = fit.precedents.get(delay) if k == 0 else None
    if precedent is not None and precedent.n_modes < len(states):
        right = chain.slow(1 + precedent.n_modes + SPARE, BASIS_ACCURACY)[1]
        return precedent.repeated(frames, states, right, lagtime)
    auto = isinstance(n_slow, str)
    n_modes = _n_slower_than(chain, _REACH * max(delay / lagtime, 1)) if auto else int(n_slow)
    values, right = chain.slow(1 + n_modes + SPARE, BASIS_ACCURACY)
    estimate = two_lag_estimate(frames, states, right[:, : 1 + n_modes], delay, lagtime)
    if not auto:
        return estimate
    # Faster processes stay in the pencil, which keeps them out of the slow ones, but are not moved.
    judged = np.where(estimate.usable, 1 - estimate.gaps, values[1 : 1 + n_modes])
    slow = relaxation_times(judged, lagtime) > max(delay, lagtime / 2)
    return estimate.first(1 + np.flatnonzero(slow).max(initial=0))


def _n_slower_than(chain: Modes, n_lags: float) -> int:
    for most in (_FIRST_LOOK, _MOST_PROCESSES):
        found = np.count_nonzero(relaxation_times(chain.slow(1 + most, ROUGH)[0][1:], 1) > n_lags)
        if found < most:
            break
    return max(int(found), 1)


def _correct_set(fit: Fit, k: int) -> tuple[Modes, DelayCorrection, TwoLagEstimate | None]:
    chain, lagtime, delay = fit.chain(k), fit.settings.lagtime, fit.settings.delay
    if fit.diagnostics["n_pieces"][k] > 1 or chain.slow(2, ROUGH)[0][1] > 1 - 1e-13:
        return chain, DelayCorrection(delay, np.array([np.inf]), np.array([np.inf]), [APART]), None
    estimate = estimate_gaps(fit, delay, k)
    n = len(estimate.gaps)
    plain = 1 - chain.slow(1 + n + SPARE, BASIS_ACCURACY)[0][1:]
    is_slow = relaxation_times(1 - plain[:n], lagtime) > max(lagtime, delay)
    adjusted = _adjust_most(chain, estimate, plain, is_slow)
    moved, n_steps = (np.empty(0), 0) if adjusted is None else (adjusted.gaps, adjusted.n_steps)
    chain = chain if adjusted is None else adjusted.chain
    rest = _without(1 - chain.slow(1 + n + SPARE, BASIS_ACCURACY)[0][1:], moved)
    before, after = relaxation_times(1 - np.array([plain[:n], np.r_[moved, rest][:n]]), lagtime)
    reasons = [why or UNREACHED * (k >= len(moved)) for k, why in enumerate(estimate.reasons)]
    record = DelayCorrection(delay, before, after, reasons, n_steps)
    return chain, record, replace(estimate, reasons=reasons)


def _adjust_most(
    chain: Modes, estimate: TwoLagEstimate, plain: np.ndarray, is_slow: np.ndarray
) -> Adjusted | None:
    """As many of the processes as can be had, giving up the fastest first.

    A slow process that has no usable estimate is held where it was.
    """
    targets = np.where(estimate.usable, estimate.gaps, plain[: len(is_slow)])
    for last in np.flatnonzero(estimate.usable | is_slow)[::-1]:
        if not estimate.usable[: last + 1].any():
            break
        attempt = adjust(chain, targets[: last + 1])
        if attempt.has_arrived and not _is_wild(attempt, plain):
            return attempt
    return None


def _without(gaps: np.ndarray, tracked: np.ndarray) -> np.ndarray:
    for gap in tracked:
        gaps = np.delete(gaps, np.abs(gaps - gap).argmin())
    return gaps


def _is_wild(attempt: Adjusted, plain: np.ndarray) -> bool:
    """Whether the scaling has trapped some state, and so made a slow process of its own."""
    if not len(attempt.others):
        return False
    n, gap = len(attempt.gaps), attempt.others.min()
    slowed = max(np.max(plain[:n] / attempt.gaps), 1)
    return bool(gap < min(plain[n], 1) / (_SIDE_EFFECT * slowed))


def _replace_blocks(
    matrix: csr_array, bounds: np.ndarray, blocks: dict[int, csr_array]
) -> csr_array:
    parts, done = [], 0
    for k, new in blocks.items():
        parts += [block(matrix, done, bounds[k]), new]
        done = bounds[k + 1]
    parts = [part for part in [*parts, block(matrix, done, bounds[-1])] if part.shape[0]]
    return parts[0] if len(parts) == 1 else csr_array(block_diag(parts, format="csr"))


def _warnings(record: DelayCorrection) -> list[Warning]:
    if not record.reasons or not (reason := record.reasons[0]):
        return []
    advice = "Try a longer lag" + " or a shorter delay" * (record.delay > 1)
    advice = advice if reason == NOISE else "Try another lag or delay"
    message = (
        f"The delay could not correct the slowest process: {reason}. Its timescale stays "
        f"{record.after[0]:.3g} frames, which may be too short. {advice}, or sample it more."
    )
    return [DelayWarning(message)]
