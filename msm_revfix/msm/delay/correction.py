"""Applying the delay correction to a fit.

For each connected set, `estimate_at` measures the slow rates and the equilibrium means from two
lags. The populations are reweighted to those means, and the fluxes are adjusted to those rates.
What cannot be corrected stays as it is in the *plain* fit, which is the one without a delay, and
the reason is recorded. A *gap* is `1 - eigenvalue`.
"""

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
from msm_revfix.msm.delay.two_lags import ENOUGH_STARTS, N_GROUPS, TwoLagEstimate, TwoLagEstimator
from msm_revfix.msm.fit import Fit, distances
from msm_revfix.msm.fit_warnings import DelayWarning
from msm_revfix.msm.kinetics import ROUGH

# The accuracy asked of the eigensolver. A basis need only span the slow processes roughly, while
# the timescales in the record are shown to the user.
_BASIS_ACCURACY = 1e-4
_ACCURACY = 1e-8
# The most processes that `n_slow="auto"` considers. There are fewer above `_LARGE` states, where a
# fifth would double the eigensolver's work.
_MOST_PROCESSES = 10
_MOST_IF_LARGE = 4
_LARGE = 5000
# It considers those with a plain timescale above this many lags. Recrossings can make a truly slow
# process seem faster than the lag.
_CANDIDATE_TIMESCALE = 0.25
# A further connected set with fewer frames is not corrected, as every estimate would be noise.
_FEW_FRAMES = 30
# An adjustment is rejected if it slows another process this many times more than the corrected
# ones. Some slowing is expected, because processes share fluxes.
_MAX_SIDE_EFFECT = 3

# Reweighting stops before the factors of two states differ 1,000-fold. Means that need more than
# that are taken to be noise.
_MAX_LOG_RATIO = np.log(1000)
# It meets the means to well below their sampling error, which takes far fewer steps than allowed.
_TOLERANCE = 1e-10
_MOST_STEPS = 50


def with_chosen_delay(fit: Fit) -> Fit:
    """The same fit, with the automatic delay of its largest connected set in its settings."""
    choice = delay_choice(fit)
    if choice is None:
        return fit
    return replace(fit, settings=replace(fit.settings, delay=choice.delay))


def correct(fit: Fit) -> Fit:
    """The fit with the slow processes of every connected set corrected, where the data allow it."""
    sets = fit.sets
    chains = dict(fit.chains)
    pi = fit.pi.copy()
    records = []
    estimates = {}
    new_blocks = {}
    visits = np.add.reduceat(sets.tally.visits[sets.states], sets.bounds[:-1])
    for k, size in enumerate(np.diff(sets.bounds).tolist()):
        if size == 1 or (k > 0 and visits[k] < _FEW_FRAMES):
            records.append(DelayCorrection(fit.settings.delay, np.empty(0), np.empty(0), []))
            continue
        chains[k], record, estimates[k] = _correct_set(fit, k)
        records.append(record)
        if record.corrected.any():
            new_blocks[k] = chains[k].matrix
            pi[sets.span(k)] = chains[k].pi
    matrix = _replace_blocks(fit.matrix, sets.bounds, new_blocks)
    return replace(
        fit.warned(_warnings(fit, records[0], estimates.get(0))),
        matrix=matrix,
        pi=pi,
        diagnostics=fit.diagnostics | (distances(sets, matrix, pi) if new_blocks else {}),
        corrections=records,
        two_lag=estimates.get(0),
        uncorrected=fit,
        chains=chains,
    )


def delay_choice(fit: Fit, k: int = 0) -> DelayChoice | None:
    """The estimates of connected set `k` at any delay; None if it has no process that relaxes."""
    fit = fit.plain
    if k in fit.delay_choices or not _relaxes(fit, k):
        return fit.delay_choices.get(k)
    frames = fit.sets.frames
    assert frames is not None
    states = fit.sets.members(k)
    chain = fit.chain(k)
    is_auto = fit.settings.n_slow == "auto"
    if is_auto:
        n = _MOST_IF_LARGE if len(states) > _LARGE else _MOST_PROCESSES
    else:
        n = int(fit.settings.n_slow)
    values, modes = chain.slow(1 + n + SPARE, _BASIS_ACCURACY)
    if is_auto:
        n = max(int(np.sum(relaxation_times(values[1 : 1 + n], 1) > _CANDIDATE_TIMESCALE)), 1)
    basis = slow_basis(frames, states, chain.pi, modes[:, : 1 + n])
    if not is_auto:  # a function from the long lags may have made one too many
        basis = basis[:, : 1 + n]
    # The largest connected set has the same groups at every lag, so that lags can be compared too.
    cuts = frames.even_cuts(states if k else None, N_GROUPS)
    estimator = TwoLagEstimator(frames, states, basis, fit.settings.lagtime, cuts)
    return fit.delay_choices.setdefault(k, DelayChoice(estimator))


def is_hidden(fit: Fit) -> bool:
    """Whether the slowest process differs from the first eigenvector of the plain model."""
    choice = delay_choice(fit)
    return choice is not None and not leads(fit.plain.chain(), choice.estimator.modes[:, 1])


def estimate_at(fit: Fit, delay: int, k: int = 0) -> TwoLagEstimate | None:
    """The estimates of those processes of connected set `k` that this delay is to correct."""
    fit = fit.plain
    if k == 0 and fit.full_data:
        return _resampled_estimate(fit, fit.full_data)
    choice = delay_choice(fit, k)
    if choice is None:
        return None
    lagtime = fit.settings.lagtime
    estimate = choice.at(delay)
    plain_gaps = _gaps_of(fit.chain(k), choice.estimator.modes[:, 1:])
    if estimate.relative_error > 0.5 and estimate.gaps(lagtime)[0] > plain_gaps[0] > 0:
        # A rate that cannot be told from zero is no reason to make the model faster.
        rates = np.r_[-np.log1p(-plain_gaps[0]) / lagtime, estimate.rates[1:]]
        estimate = replace(estimate, rates=rates)
    if fit.settings.n_slow != "auto":
        return estimate
    # Faster processes are not corrected. They stay in the basis, which keeps them from mixing into
    # the estimates of the slow ones.
    gaps = np.where(estimate.usable, estimate.gaps(lagtime), plain_gaps)
    slow = relaxation_times(1 - gaps, lagtime) > max(delay, lagtime / 2)
    return estimate.first(1 + np.flatnonzero(slow).max(initial=0))


def _gaps_of(chain: Chain, functions: np.ndarray) -> np.ndarray:
    """The share of each column that decays over one lag. For an eigenvector, that is its gap."""
    centred = functions - chain.pi @ functions
    lost = chain.pi @ (centred * (centred - chain.matrix @ centred))
    return lost / np.maximum(chain.pi @ centred**2, 1e-300)


def corrected_populations(pi: np.ndarray, estimate: TwoLagEstimate) -> tuple[np.ndarray, bool]:
    """Reweight `pi` to the means of the usable processes, and say if those were within reach."""
    used = np.flatnonzero(estimate.usable & ~np.isnan(estimate.means))
    return reweight_to_means(pi, estimate.basis[:, 1 + used], estimate.means[used])


def _relaxes(fit: Fit, k: int) -> bool:
    """Whether connected set `k` has several states, and its fitted chain still connects them."""
    if len(fit.sets.members(k)) < 2 or fit.diagnostics["n_pieces"][k] > 1:
        return False
    return not fit.chain(k).slow(2, ROUGH)[0][1] > 1 - 1e-13


def _resampled_estimate(fit: Fit, full_data: TwoLagEstimate) -> TwoLagEstimate | None:
    """In a bootstrap resample, estimate the same processes that were corrected on all the data."""
    if not _relaxes(fit, 0):
        return None
    frames = fit.sets.frames
    assert frames is not None
    states = fit.sets.members(0)
    basis = full_data.basis
    whole = np.array([0, len(frames)])
    (mass,), (change,) = frames.lagged_sums(states, basis, basis, full_data.lags, whole)
    return full_data.resampled(mass, change).first(len(states) - 1)


def _correct_set(fit: Fit, k: int) -> tuple[Chain, DelayCorrection, TwoLagEstimate | None]:
    """The corrected chain of connected set `k`, its record, and the estimate behind it."""
    plain = fit.chain(k)
    lagtime = fit.settings.lagtime
    delay = fit.settings.delay
    estimate = estimate_at(fit, delay, k)
    if estimate is None:
        return plain, DelayCorrection(delay, np.array([np.inf]), np.array([np.inf]), [APART]), None

    # Each process has a function of the state: its column of the basis, or else the plain chain's
    # eigenvector of the same rank.
    n = len(estimate.rates)
    functions = plain.slow(1 + n + SPARE, _BASIS_ACCURACY)[1][:, 1 : 1 + n]
    functions[:, : estimate.basis.shape[1] - 1] = estimate.basis[:, 1 : 1 + n]
    gaps = _gaps_of(plain, functions)
    is_slow = relaxation_times(1 - gaps, lagtime) > max(lagtime, delay)

    # The populations are corrected first, and then the timescales.
    start = _with_corrected_populations(fit, plain, estimate)
    if estimate.usable[estimate.slowest]:
        start = uncovered(start, functions[:, estimate.slowest])
    order = _match_processes(functions, start)
    adjusted = _adjust_as_many_as_possible(
        start, estimate.gaps(lagtime)[order], gaps[order], is_slow[order]
    )

    # The record lists the processes in the estimate's order.
    chain = adjusted.chain if adjusted else plain
    reached = adjusted.gaps if adjusted else np.empty(0)
    ranks = np.argsort(order) if adjusted else np.arange(n)
    others = _without(1 - chain.slow(1 + n + SPARE, _ACCURACY)[0][1:], reached)
    final = np.r_[reached, others][ranks]
    before, after = relaxation_times(1 - np.array([gaps if adjusted else final, final]), lagtime)
    reasons = [
        reason or ("" if rank < len(reached) else UNREACHED)
        for reason, rank in zip(estimate.reasons, ranks, strict=True)
    ]
    shift = float(np.abs(chain.pi - plain.pi).sum() / 2)
    record = DelayCorrection(
        delay, before, after, reasons, adjusted.n_steps if adjusted else 0, shift
    )
    if not fit.full_data:  # a resample has no use for amplitudes
        record = replace(record, amplitudes=_amplitudes(fit, k, chain, record))
    return chain, record, replace(estimate, reasons=reasons)


def _amplitudes(fit: Fit, k: int, chain: Chain, record: DelayCorrection) -> np.ndarray:
    """The amplitude `a` in each corrected eigenvector's autocorrelation `a exp(-t / timescale)`.

    It is measured at the delay, when the recrossings are over. Other processes get 1.
    """
    frames = fit.sets.frames
    shares = np.ones(len(record.after))
    if frames is None or not record.corrected.any():
        return shares
    states = fit.sets.members(k)
    values, right = chain.slow(1 + len(shares), _ACCURACY)
    # Each start is weighted so that its state has its equilibrium population.
    weighted = right * (chain.pi / np.maximum(fit.sets.tally.visits[states], 1))[:, None]
    whole = np.array([0, len(frames)])
    step = max(len(frames) // ENOUGH_STARTS, 1)
    (sums,), _ = frames.lagged_sums(states, weighted, right, (record.delay,) * 2, whole, step)
    if not sums[0, 0]:
        return shares
    covariances = np.diag(sums) / sums[0, 0] - sums[0] * sums[:, 0] / sums[0, 0] ** 2
    found = covariances / np.maximum(values, 1e-3) ** (record.delay / chain.lagtime)
    return np.where(record.corrected, np.clip(found[record._ranks], 0, 1), shares)


def _with_corrected_populations(fit: Fit, chain: Chain, estimate: TwoLagEstimate) -> Chain:
    if not fit.settings.corrects_populations or not estimate.usable.any():
        return chain
    pi, reached = corrected_populations(chain.pi, estimate)
    # A resample goes as far as it can, so that an interval shows how loose the populations are.
    return _with_populations(chain, pi) if reached or fit.full_data else chain


def _match_processes(functions: np.ndarray, chain: Chain) -> np.ndarray:
    """For each of the slowest processes of `chain`, the column of `functions` most like it."""
    n = functions.shape[1]
    if n == 1:
        return np.arange(n)
    right = chain.slow(1 + n + SPARE, FAR_ACCURACY)[1][:, 1 : 1 + n]
    return linear_sum_assignment(((right.T * chain.pi) @ functions) ** 2, maximize=True)[1]


def _adjust_as_many_as_possible(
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
    """`gaps` without the entry that is nearest to each of `tracked`."""
    for gap in tracked:
        gaps = np.delete(gaps, np.abs(gaps - gap).argmin())
    return gaps


def _traps_a_state(attempt: Adjusted, start: np.ndarray) -> bool:
    """Whether the scaling has trapped some state, and so made a slow process of its own.

    `start` holds the gaps before the scaling.
    """
    if not len(attempt.others):
        return False
    n = len(attempt.gaps)
    slowed = max(np.max(start[:n] / attempt.gaps), 1)
    return bool(attempt.others.min() < min(start[n], 1) / (_MAX_SIDE_EFFECT * slowed))


def _replace_blocks(
    matrix: csr_array, bounds: np.ndarray, blocks: dict[int, csr_array]
) -> csr_array:
    """A block-diagonal matrix with some blocks replaced, which are given in ascending order."""
    parts = []
    done = 0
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
    """The warning, if any, about the correction of the largest connected set."""
    if not record.reasons:
        return []
    slowest = estimate.slowest if estimate else 0
    reason = record.reasons[slowest]
    if reason:
        if reason != NOISE:
            advice = "Try another lag or delay, or sample it more."
        elif record.delay > 1 and not fit.settings.auto_delay:
            advice = f"Sample it more, or try {option('delay', 'auto')}."
        else:
            advice = "Sample it more."
        message = (
            "The delay could not correct the slowest process: {reason}. Its timescale stays "
            "{timescale:time}, which may be too short. "
        )
        warning = DelayWarning(
            message + advice,
            cause="uncorrected",
            delay=record.delay,
            reason=reason,
            timescale=float(record.after[slowest]),
        )
        return [warning]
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


def reweight_to_means(
    pi: np.ndarray, functions: np.ndarray, means: np.ndarray
) -> tuple[np.ndarray, bool]:
    """Maximum-entropy reweighting of `pi`, so that `functions` have these `means`.

    It is `pi exp(functions @ a)`, normalised, so it stays positive and keeps the shape of each
    well. Newton's method finds `a`. Noisy means can be out of reach; then `a` is cut short, and the
    second result is False.
    """
    exponent = np.zeros(len(pi))
    reweighted = pi
    for _ in range(_MOST_STEPS):
        now = reweighted @ functions
        if not np.abs(means - now).max(initial=0) > _TOLERANCE:
            return reweighted, True
        centred = functions - now
        step = centred @ np.linalg.lstsq((centred.T * reweighted) @ centred, means - now)[0]
        exponent += step / max(np.abs(step).max(), 1)
        if np.ptp(exponent) > _MAX_LOG_RATIO:
            break
        reweighted = pi * np.exp(exponent)
        reweighted /= reweighted.sum()
    return reweighted, False


def _with_populations(chain: Chain, pi: np.ndarray) -> Chain:
    """The chain with Metropolis acceptance applied to each transition, so `pi` is stationary."""
    moves = keep_entries(chain.matrix, entry_rows(chain.matrix) != chain.matrix.indices)
    factors = pi / chain.pi
    accepted = np.minimum(factors[moves.indices] / factors[entry_rows(moves)], 1)
    moves = with_data(moves, moves.data * accepted)
    stays = diags_array(np.maximum(1 - row_sums(moves), 0))
    return chain.moved(csr_array(moves + stays), pi)
