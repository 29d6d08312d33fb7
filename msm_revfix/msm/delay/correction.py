"""Correcting each set of a fit: its populations, its slow processes, and what to do on failure."""

from dataclasses import replace

import numpy as np
from scipy.optimize import linear_sum_assignment
from scipy.sparse import block_diag, csr_array, diags_array

from msm_revfix.linalg.matrices import block, entry_rows, keep_entries, row_sums, with_data
from msm_revfix.msm.chain import Chain, relaxation_times
from msm_revfix.msm.delay.adjustment import FAR_ACCURACY, SPARE, Adjusted, adjust
from msm_revfix.msm.delay.hidden import hidden_mode, uncovered
from msm_revfix.msm.delay.ladder import DelayLadder
from msm_revfix.msm.delay.pencil import IN_BASIS, N_GROUPS, SIGNIFICANT, Pencils, TwoLagEstimate
from msm_revfix.msm.delay.record import APART, NOISE, UNREACHED, DelayCorrection
from msm_revfix.msm.fit import Fit, distances
from msm_revfix.msm.fit_warnings import DelayWarning
from msm_revfix.msm.kinetics import ROUGH
from msm_revfix.runtime.messages import option

_BASIS_ACCURACY, _ACCURACY = 1e-4, 1e-8
_MOST, _MOST_IF_LARGE, _LARGE = 10, 4, 5000  # processes; a fifth doubles the eigensolver's work
_REACH = 0.25  # of the lag: a process that seems slower than this may truly be slow
_SEARCHED = -1  # in `Fit.ladders`, beside the numbers of the sets
_SLOWER = 1.3  # times the slowest timescale found, from which a hidden process counts
_STARTS = 200_000  # that are enough for an amplitude
_FEW_FRAMES = 30  # in a set, below which every estimate is noise
_SIDE_EFFECT = 3  # how much more than the corrected processes another may be slowed

_LARGEST_TILT = np.log(1000)  # between the logarithms of any two states' factors
_TOLERANCE, _MOST_STEPS = 1e-10, 50


def with_chosen_delay(fit: Fit) -> Fit:
    """The same fit, with the delay in its settings that its largest set chooses."""
    if (ladder := delay_ladder(fit)) is None:
        return fit
    fit = replace(fit, settings=replace(fit.settings, delay=ladder.delay))
    if ladder.has_converged or not ladder.delay:
        return fit
    message = (
        "The slowest timescale still grows at a delay of {delay:time}, the longest that "
        "the data allow, so it may be too short. Use longer runs, or finer states."
    )
    return fit.warned([DelayWarning(message, cause="still growing", delay=ladder.delay)])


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
    changed = {k: chains[k] for k, record in enumerate(records) if record.corrected.any()}
    matrix = _replace_blocks(fit.matrix, sets.bounds, {k: c.matrix for k, c in changed.items()})
    pi = fit.pi.copy()
    for k, chain in changed.items():
        pi[sets.span(k)] = chain.pi
    return replace(
        fit.warned(_warnings(fit, records[0])),
        matrix=matrix,
        pi=pi,
        diagnostics=fit.diagnostics | (distances(sets, matrix, pi) if changed else {}),
        corrections=records,
        two_lag=estimates.get(0),
        uncorrected=fit,
        chains=chains,
    )


def delay_ladder(fit: Fit, k: int = 0) -> DelayLadder | None:
    """The ladder of set `k` before any correction; None if no process of the set relaxes."""
    return searched_ladder(fit) if k == 0 and fit.settings.auto_delay else _own_ladder(fit, k)


def searched_ladder(fit: Fit) -> DelayLadder | None:
    """That of the largest set, led by the slowest process even if faster ones hide that."""
    if (ladder := _own_ladder(fit, 0)) is None or _SEARCHED in fit.ladders:
        return fit.ladders.get(_SEARCHED)
    pencils, pi = ladder.pencils, fit.plain.chain().pi
    if ladder.delay and (mode := pencils.most_persistent(ladder.last_clear)) is not None:
        led = DelayLadder(pencils.led_by(mode, pi))
        ladder = ladder if led.chosen.slowest else led  # only the leading process is corrected
    fit.ladders[_SEARCHED], found = ladder, ladder.chosen
    rate = found.rates[found.slowest]
    if len(pi) < 3 or not rate > 0 or not found.right.size:
        return ladder
    known = found.basis @ found.right[:, found.slowest]
    if (mode := hidden_mode(pencils.frames, pencils.states, pi, known, 1 / rate)) is not None:
        other = DelayLadder(pencils.led_by(mode, pi))
        if other.chosen.usable[0] and _SLOWER * other.chosen.rates[0] < rate and other.delay:
            fit.ladders[_SEARCHED] = other
    return fit.ladders[_SEARCHED]


def _own_ladder(fit: Fit, k: int) -> DelayLadder | None:
    fit, frames, states = fit.plain, fit.sets.frames, fit.sets.members(k)
    assert frames is not None
    if k not in fit.ladders and len(states) > 1 and not _falls_apart(fit, k):
        chain, n_slow = fit.chain(k), fit.settings.n_slow
        auto, most = isinstance(n_slow, str), _MOST_IF_LARGE if len(states) > _LARGE else _MOST
        n = most if auto else int(n_slow)
        values, modes = chain.slow(1 + n + SPARE, _BASIS_ACCURACY)
        if auto:
            n = max(int(np.sum(relaxation_times(values[1 : 1 + n], 1) > _REACH)), 1)
        # The largest set has the same groups at every lag, so that lags can be compared too.
        cuts = frames.even_cuts(states if k else None, N_GROUPS)
        needed = IN_BASIS if auto else SIGNIFICANT
        pencils = Pencils(frames, states, modes[:, : 1 + n], fit.settings.lagtime, cuts, needed)
        fit.ladders[k] = DelayLadder(pencils)
    return fit.ladders.get(k)


def estimate_at(fit: Fit, delay: int, k: int = 0) -> TwoLagEstimate | None:
    """The estimates of the processes of set `k` that this delay is to correct."""
    fit, lagtime = fit.plain, fit.settings.lagtime
    if (
        k == 0
        and delay in fit.full_data_estimates
        and (found := _repeated(fit, fit.full_data_estimates[delay]))
    ):
        return found
    if (ladder := delay_ladder(fit, k)) is None:
        return None
    estimate = ladder.at(delay)
    if estimate.is_hidden:
        return estimate.first(1)
    if not isinstance(fit.settings.n_slow, str):
        return estimate
    # Faster processes stay in the pencil, which keeps them out of the slow ones, but are not moved.
    values = fit.chain(k).slow(1 + len(estimate.rates), _BASIS_ACCURACY)[0][1:]
    eigenvalues = np.where(estimate.usable, 1 - estimate.gaps(lagtime), values)
    slow = relaxation_times(eigenvalues, lagtime) > max(delay, lagtime / 2)
    return estimate.first(1 + np.flatnonzero(slow).max(initial=0))


def corrected_populations(pi: np.ndarray, estimate: TwoLagEstimate) -> tuple[np.ndarray, bool]:
    """`pi` tilted to the means of the usable processes, and whether those were within reach."""
    used = np.flatnonzero(estimate.usable)
    return tilt(pi, estimate.basis[:, 1 + used], estimate.means[used])


def _falls_apart(fit: Fit, k: int) -> bool:
    return fit.diagnostics["n_pieces"][k] > 1 or fit.chain(k).slow(2, ROUGH)[0][1] > 1 - 1e-13


def _repeated(fit: Fit, full_data: TwoLagEstimate) -> TwoLagEstimate | None:
    """In a resample, the estimate of the processes that all the data gave; None if it lacks one."""
    frames, states, size = fit.sets.frames, fit.sets.members(0), full_data.basis.shape[1]
    assert frames is not None
    if max(size, 1 + len(full_data.rates)) > len(states) or _falls_apart(fit, 0):
        return None
    basis = full_data.basis if full_data.is_hidden else fit.chain().slow(size, _BASIS_ACCURACY)[1]
    whole = np.array([0, len(frames)])
    (mass,), (change,) = frames.lagged_sums(states, basis, basis, full_data.lags, whole)
    return full_data.resampled(mass, change, basis)


def _correct_set(fit: Fit, k: int) -> tuple[Chain, DelayCorrection, TwoLagEstimate | None]:
    plain, lagtime, delay = fit.chain(k), fit.settings.lagtime, fit.settings.delay
    if (estimate := estimate_at(fit, delay, k)) is None:
        return plain, DelayCorrection(delay, np.array([np.inf]), np.array([np.inf]), [APART]), None
    n = len(estimate.rates)
    gaps = 1 - plain.slow(1 + n + SPARE, _BASIS_ACCURACY)[0][1:]
    if estimate.is_hidden:
        mode = estimate.basis[:, 1]
        gaps[0] = (plain.pi * mode) @ (mode - plain.matrix @ mode) / (plain.pi @ mode**2)
    is_slow = relaxation_times(1 - gaps[:n], lagtime) > max(lagtime, delay)
    start = _with_corrected_populations(fit, plain, estimate)
    start = uncovered(start, estimate.basis[:, 1]) if estimate.is_hidden else start
    order = _matching(plain, start, n)
    adjusted = _adjust_most(start, estimate.gaps(lagtime)[order], gaps[order], is_slow[order])
    chain, moved = (plain, np.empty(0)) if adjusted is None else (adjusted.chain, adjusted.gaps)
    rest = _without(1 - chain.slow(1 + n + SPARE, _ACCURACY)[0][1:], moved)
    place = np.argsort(order) if adjusted else np.arange(n)
    final = np.r_[moved, rest][place]
    before, after = relaxation_times(
        1 - np.array([gaps[:n] if adjusted else final, final]), lagtime
    )
    reasons = [
        why or UNREACHED * (row >= len(moved))
        for why, row in zip(estimate.reasons, place.tolist(), strict=True)
    ]
    shift = float(np.abs(chain.pi - plain.pi).sum() / 2)
    record = DelayCorrection(
        delay, before, after, reasons, adjusted.n_steps if adjusted else 0, shift
    )
    if not fit.full_data_estimates:  # a resample has no use for them
        record = replace(record, amplitudes=_amplitudes(fit, k, chain, record))
    return chain, record, replace(estimate, reasons=reasons)


def _amplitudes(fit: Fit, k: int, chain: Chain, record: DelayCorrection) -> np.ndarray:
    """The autocorrelation of each corrected eigenvector at the delay, over what its rate leaves."""
    frames, states, shares = fit.sets.frames, fit.sets.members(k), np.ones(len(record.after))
    if frames is None or not record.corrected.any():
        return shares
    values, right = chain.slow(1 + len(shares), _ACCURACY)
    weighted = right * (chain.pi / np.maximum(fit.sets.tally.visits[states], 1))[:, None]
    whole, step = np.array([0, len(frames)]), max(len(frames) // _STARTS, 1)
    (sums,), _ = frames.lagged_sums(states, weighted, right, (record.delay,) * 2, whole, step)
    covariances = np.diag(sums) / sums[0, 0] - sums[0] * sums[:, 0] / sums[0, 0] ** 2
    found = covariances / np.maximum(values, 1e-3) ** (record.delay / chain.lagtime)
    return np.where(record.corrected, np.clip(found[record._numbers], 0, 1), shares)


def _with_corrected_populations(fit: Fit, chain: Chain, estimate: TwoLagEstimate) -> Chain:
    if not fit.settings.corrects_populations or not estimate.usable.any():
        return chain
    pi, reached = corrected_populations(chain.pi, estimate)
    # A resample goes as far as it can, so that an interval shows how loose the populations are.
    return with_populations(chain, pi) if reached or fit.full_data_estimates else chain


def _matching(plain: Chain, tilted: Chain, n: int) -> np.ndarray:
    """For each of the `n` slowest processes of `tilted`, the one of `plain` that it came from."""
    if tilted is plain or n == 1:
        return np.arange(n)
    old = plain.slow(1 + n + SPARE, _BASIS_ACCURACY)[1][:, 1 : 1 + n]
    new = tilted.slow(1 + n + SPARE, FAR_ACCURACY)[1][:, 1 : 1 + n]
    overlap = (new.T * np.sqrt(plain.pi * tilted.pi)) @ old
    return linear_sum_assignment(overlap**2, maximize=True)[1]


def _adjust_most(
    chain: Chain, corrected: np.ndarray, plain: np.ndarray, is_slow: np.ndarray
) -> Adjusted | None:
    """Correct as many of the processes as possible, giving up the fastest first.

    A slow process that cannot be corrected, whose `corrected` gap is NaN, keeps its `plain` gap.
    """
    usable = ~np.isnan(corrected)
    targets = np.where(usable, corrected, plain)
    for last in np.flatnonzero(usable | is_slow)[::-1]:
        if not usable[: last + 1].any():
            break
        start = 1 - chain.slow(1 + len(targets) + SPARE, FAR_ACCURACY)[0][1:]
        attempt = adjust(chain, targets[: last + 1])
        if attempt.has_converged and not _traps_a_state(attempt, start):
            return attempt
    return None


def _without(gaps: np.ndarray, tracked: np.ndarray) -> np.ndarray:
    for gap in tracked:
        gaps = np.delete(gaps, np.abs(gaps - gap).argmin())
    return gaps


def _traps_a_state(attempt: Adjusted, start: np.ndarray) -> bool:
    """Whether the scaling has trapped some state, and so made a slow process of its own."""
    if not len(attempt.others):
        return False
    n, gap = len(attempt.gaps), attempt.others.min()
    slowed = max(np.max(start[:n] / attempt.gaps), 1)
    return bool(gap < min(start[n], 1) / (_SIDE_EFFECT * slowed))


def _replace_blocks(
    matrix: csr_array, bounds: np.ndarray, blocks: dict[int, csr_array]
) -> csr_array:
    parts, done = [], 0
    for k, new in blocks.items():
        parts += [block(matrix, done, bounds[k]), new]
        done = bounds[k + 1]
    parts = [part for part in [*parts, block(matrix, done, bounds[-1])] if part.shape[0]]
    return parts[0] if len(parts) == 1 else csr_array(block_diag(parts, format="csr"))


def _warnings(fit: Fit, record: DelayCorrection) -> list[Warning]:
    if not record.reasons:
        return []
    if reason := record.reasons[0]:
        advice = "Try another lag or delay, or sample it more."
        if reason == NOISE:
            shorter = record.delay > 1 and not fit.settings.auto_delay
            advice = "Sample it more" + f", or try {option('delay', 'auto')}" * shorter + "."
        message = (
            "The delay could not correct the slowest process: {reason}. Its timescale stays "
            "{timescale:time}, which may be too short. "
        )
        facts = {"delay": record.delay, "reason": reason, "timescale": float(record.after[0])}
        return [DelayWarning(message + advice, cause="uncorrected", **facts)]
    if record.population_shift or not fit.settings.corrects_populations:
        return []
    estimate = estimate_at(fit, record.delay)
    if estimate is None or corrected_populations(fit.chain().pi, estimate)[1]:
        return []
    message = (
        "The delay could not correct the populations, as their estimate is lost in noise. They "
        "keep the bias of where the runs started. Sample the slow transition more."
    )
    return [DelayWarning(message, cause="populations", delay=record.delay)]


def tilt(pi: np.ndarray, functions: np.ndarray, means: np.ndarray) -> tuple[np.ndarray, bool]:
    """The distribution nearest to `pi` in relative entropy under which `functions` have `means`.

    It is `pi exp(functions @ a)`, normalised, so it stays positive and keeps the shape of each
    well. Noisy means can be out of reach; then `a` is cut short, and the second result is False.
    """
    exponent, tilted = np.zeros(len(pi)), pi
    for _ in range(_MOST_STEPS):
        now = tilted @ functions
        if not np.abs(means - now).max(initial=0) > _TOLERANCE:
            return tilted, True
        centred = functions - now
        step = centred @ np.linalg.lstsq((centred.T * tilted) @ centred, means - now)[0]
        exponent += step / max(np.abs(step).max(), 1)
        if np.ptp(exponent) > _LARGEST_TILT:
            break
        tilted = pi * np.exp(exponent)
        tilted /= tilted.sum()
    return tilted, False


def with_populations(chain: Chain, pi: np.ndarray) -> Chain:
    """The chain with Metropolis acceptance applied to each transition, so `pi` is stationary."""
    moves = keep_entries(chain.matrix, entry_rows(chain.matrix) != chain.matrix.indices)
    factors = pi / chain.pi
    accepted = np.minimum(factors[moves.indices] / factors[entry_rows(moves)], 1)
    moves = with_data(moves, moves.data * accepted)
    stays = diags_array(np.maximum(1 - row_sums(moves), 0))
    return chain.moved(csr_array(moves + stays), pi)
