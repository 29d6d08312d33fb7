"""Correcting each set of a fit: its populations, its slow processes, and what to do on failure."""

from dataclasses import replace

import numpy as np
from scipy.optimize import linear_sum_assignment
from scipy.sparse import block_diag, csr_array, diags_array

from msm_revfix.core.linalg.matrices import block, entry_rows, keep_entries, row_sums, with_data
from msm_revfix.core.messages import option
from msm_revfix.msm.chain import Chain, relaxation_times
from msm_revfix.msm.delay.adjustment import FAR_ACCURACY, SPARE, Adjusted, adjust, leads, uncovered
from msm_revfix.msm.delay.basis import slow_basis
from msm_revfix.msm.delay.choice import DelayChoice
from msm_revfix.msm.delay.record import APART, NOISE, UNREACHED, DelayCorrection
from msm_revfix.msm.delay.two_lags import ENOUGH_STARTS, N_GROUPS, Pencils, TwoLagEstimate
from msm_revfix.msm.fit import Fit, distances
from msm_revfix.msm.fit_warnings import DelayWarning
from msm_revfix.msm.kinetics import ROUGH

_BASIS_ACCURACY, _ACCURACY = 1e-4, 1e-8
_MOST, _MOST_IF_LARGE, _LARGE = 10, 4, 5000  # processes; a fifth doubles the eigensolver's work
_REACH = 0.25  # of the lag: a process that seems slower than this may truly be slow
_FEW_FRAMES = 30  # in a set, below which every estimate is noise
_SIDE_EFFECT = 3  # how much more than the corrected processes another may be slowed

_LARGEST_TILT = np.log(1000)  # between the logarithms of any two states' factors
_TOLERANCE, _MOST_STEPS = 1e-10, 50


def with_chosen_delay(fit: Fit) -> Fit:
    """The same fit, with the delay in its settings that its largest set chooses."""
    if (choice := delay_choice(fit)) is None:
        return fit
    return replace(fit, settings=replace(fit.settings, delay=choice.delay))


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
        fit.warned(_warnings(fit, records[0], estimates.get(0))),
        matrix=matrix,
        pi=pi,
        diagnostics=fit.diagnostics | (distances(sets, matrix, pi) if changed else {}),
        corrections=records,
        two_lag=estimates.get(0),
        uncorrected=fit,
        chains=chains,
    )


def delay_choice(fit: Fit, k: int = 0) -> DelayChoice | None:
    """The estimates of set `k` at any delay; None if no process of the set relaxes."""
    fit, frames, states = fit.plain, fit.sets.frames, fit.sets.members(k)
    assert frames is not None
    if k not in fit.delay_choices and len(states) > 1 and not _falls_apart(fit, k):
        chain, n_slow = fit.chain(k), fit.settings.n_slow
        auto, most = isinstance(n_slow, str), _MOST_IF_LARGE if len(states) > _LARGE else _MOST
        n = most if auto else int(n_slow)
        values, modes = chain.slow(1 + n + SPARE, _BASIS_ACCURACY)
        if auto:
            n = max(int(np.sum(relaxation_times(values[1 : 1 + n], 1) > _REACH)), 1)
        basis = slow_basis(frames, states, chain.pi, modes[:, : 1 + n])[:, : 1 + n + auto]
        # The largest set has the same groups at every lag, so that lags can be compared too.
        cuts = frames.even_cuts(states if k else None, N_GROUPS)
        pencils = Pencils(frames, states, basis, fit.settings.lagtime, cuts)
        fit.delay_choices[k] = DelayChoice(pencils)
    return fit.delay_choices.get(k)


def is_hidden(fit: Fit) -> bool:
    """Whether the slowest process is another than the first eigenvector of the plain model."""
    if (choice := delay_choice(fit)) is None:
        return False
    return not leads(fit.plain.chain(), choice.pencils.modes[:, 1])


def estimate_at(fit: Fit, delay: int, k: int = 0) -> TwoLagEstimate | None:
    """The estimates of the processes of set `k` that this delay is to correct."""
    fit, lagtime = fit.plain, fit.settings.lagtime
    if k == 0 and fit.full_data:
        return _repeated(fit, fit.full_data)
    if (choice := delay_choice(fit, k)) is None:
        return None
    estimate, plain_gaps = choice.at(delay), _gaps_of(fit.chain(k), choice.pencils.modes[:, 1:])
    if estimate.relative_error > 0.5 and estimate.gaps(lagtime)[0] > plain_gaps[0] > 0:
        # A rate that cannot be told from zero is no reason to make the model faster.
        rates = np.r_[-np.log1p(-plain_gaps[0]) / lagtime, estimate.rates[1:]]
        estimate = replace(estimate, rates=rates)
    if not isinstance(fit.settings.n_slow, str):
        return estimate
    # Faster processes stay in the pencil, which keeps them out of the slow ones, but are not moved.
    gaps = np.where(estimate.usable, estimate.gaps(lagtime), plain_gaps)
    slow = relaxation_times(1 - gaps, lagtime) > max(delay, lagtime / 2)
    return estimate.first(1 + np.flatnonzero(slow).max(initial=0))


def _gaps_of(chain: Chain, functions: np.ndarray) -> np.ndarray:
    """The share of each column that one lag loses. For an eigenvector it is `1 - eigenvalue`."""
    centred = functions - chain.pi @ functions
    lost = chain.pi @ (centred * (centred - chain.matrix @ centred))
    return lost / np.maximum(chain.pi @ centred**2, 1e-300)


def corrected_populations(pi: np.ndarray, estimate: TwoLagEstimate) -> tuple[np.ndarray, bool]:
    """`pi` tilted to the means of the usable processes, and whether those were within reach."""
    used = np.flatnonzero(estimate.usable & ~np.isnan(estimate.means))
    return tilt(pi, estimate.basis[:, 1 + used], estimate.means[used])


def _falls_apart(fit: Fit, k: int) -> bool:
    return fit.diagnostics["n_pieces"][k] > 1 or fit.chain(k).slow(2, ROUGH)[0][1] > 1 - 1e-13


def _repeated(fit: Fit, full_data: TwoLagEstimate) -> TwoLagEstimate | None:
    """In a resample, the estimate of the processes that all the data gave."""
    frames, states, basis = fit.sets.frames, fit.sets.members(0), full_data.basis
    assert frames is not None
    if len(states) < 2 or _falls_apart(fit, 0):
        return None
    whole = np.array([0, len(frames)])
    (mass,), (change,) = frames.lagged_sums(states, basis, basis, full_data.lags, whole)
    return full_data.resampled(mass, change).first(len(states) - 1)


def _correct_set(fit: Fit, k: int) -> tuple[Chain, DelayCorrection, TwoLagEstimate | None]:
    plain, lagtime, delay = fit.chain(k), fit.settings.lagtime, fit.settings.delay
    if (estimate := estimate_at(fit, delay, k)) is None:
        return plain, DelayCorrection(delay, np.array([np.inf]), np.array([np.inf]), [APART]), None
    n = len(estimate.rates)
    # A process that is not in the basis is the plain chain's eigenvector of the same rank.
    functions = plain.slow(1 + n + SPARE, _BASIS_ACCURACY)[1][:, 1 : 1 + n]
    functions[:, : estimate.basis.shape[1] - 1] = estimate.basis[:, 1 : 1 + n]
    gaps = _gaps_of(plain, functions)
    is_slow = relaxation_times(1 - gaps, lagtime) > max(lagtime, delay)
    start = _with_corrected_populations(fit, plain, estimate)
    if estimate.usable[estimate.slowest]:
        start = uncovered(start, functions[:, estimate.slowest])
    order = _matching(functions, start)
    adjusted = _adjust_most(start, estimate.gaps(lagtime)[order], gaps[order], is_slow[order])
    chain, moved = (plain, np.empty(0)) if adjusted is None else (adjusted.chain, adjusted.gaps)
    rest = _without(1 - chain.slow(1 + n + SPARE, _ACCURACY)[0][1:], moved)
    place = np.argsort(order) if adjusted else np.arange(n)
    final = np.r_[moved, rest][place]
    before, after = relaxation_times(1 - np.array([gaps if adjusted else final, final]), lagtime)
    reasons = [
        why or UNREACHED * (row >= len(moved))
        for why, row in zip(estimate.reasons, place.tolist(), strict=True)
    ]
    shift = float(np.abs(chain.pi - plain.pi).sum() / 2)
    record = DelayCorrection(
        delay, before, after, reasons, adjusted.n_steps if adjusted else 0, shift
    )
    if not fit.full_data:  # a resample has no use for them
        record = replace(record, amplitudes=_amplitudes(fit, k, chain, record))
    return chain, record, replace(estimate, reasons=reasons)


def _amplitudes(fit: Fit, k: int, chain: Chain, record: DelayCorrection) -> np.ndarray:
    """The autocorrelation of each corrected eigenvector at the delay, over what its rate leaves."""
    frames, states, shares = fit.sets.frames, fit.sets.members(k), np.ones(len(record.after))
    if frames is None or not record.corrected.any():
        return shares
    values, right = chain.slow(1 + len(shares), _ACCURACY)
    weighted = right * (chain.pi / np.maximum(fit.sets.tally.visits[states], 1))[:, None]
    whole, step = np.array([0, len(frames)]), max(len(frames) // ENOUGH_STARTS, 1)
    (sums,), _ = frames.lagged_sums(states, weighted, right, (record.delay,) * 2, whole, step)
    if not sums[0, 0]:
        return shares
    covariances = np.diag(sums) / sums[0, 0] - sums[0] * sums[:, 0] / sums[0, 0] ** 2
    found = covariances / np.maximum(values, 1e-3) ** (record.delay / chain.lagtime)
    return np.where(record.corrected, np.clip(found[record._numbers], 0, 1), shares)


def _with_corrected_populations(fit: Fit, chain: Chain, estimate: TwoLagEstimate) -> Chain:
    if not fit.settings.corrects_populations or not estimate.usable.any():
        return chain
    pi, reached = corrected_populations(chain.pi, estimate)
    # A resample goes as far as it can, so that an interval shows how loose the populations are.
    return with_populations(chain, pi) if reached or fit.full_data else chain


def _matching(functions: np.ndarray, chain: Chain) -> np.ndarray:
    """For each of the slowest processes of `chain`, the column of `functions` that it is."""
    n = functions.shape[1]
    if n == 1:
        return np.arange(n)
    right = chain.slow(1 + n + SPARE, FAR_ACCURACY)[1][:, 1 : 1 + n]
    return linear_sum_assignment(((right.T * chain.pi) @ functions) ** 2, maximize=True)[1]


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


def is_rising(fit: Fit, estimate: TwoLagEstimate | None) -> bool:
    """Whether longer lags or delays still make the slowest timescale longer than the estimate's."""
    if estimate is None or fit.full_data:
        return False
    choice = delay_choice(fit)
    return estimate.is_floor or bool(fit.settings.auto_delay and choice and choice.is_rising)


def _warnings(fit: Fit, record: DelayCorrection, estimate: TwoLagEstimate | None) -> list[Warning]:
    if not record.reasons:
        return []
    slowest = estimate.slowest if estimate is not None else 0
    if reason := record.reasons[slowest]:
        advice = "Try another lag or delay, or sample it more."
        if reason == NOISE:
            shorter = record.delay > 1 and not fit.settings.auto_delay
            advice = "Sample it more" + f", or try {option('delay', 'auto')}" * shorter + "."
        message = (
            "The delay could not correct the slowest process: {reason}. Its timescale stays "
            "{timescale:time}, which may be too short. "
        )
        facts = {"delay": record.delay, "reason": reason, "timescale": float(record.after[slowest])}
        return [DelayWarning(message + advice, cause="uncorrected", **facts)]
    if is_rising(fit, estimate):
        message = (
            "The slowest timescale still grows at lags and delays beyond {delay:time}, so it is "
            "only a lower bound. "
        )
        advice = "Use longer runs, or finer states."
        if not fit.settings.auto_delay:
            advice = f"Use {option('delay', 'auto')}."
        return [DelayWarning(message + advice, cause="still growing", delay=record.delay)]
    if record.population_shift or not fit.settings.corrects_populations:
        return []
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
