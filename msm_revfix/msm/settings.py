"""The estimator's parameters, checked."""

from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np

from msm_revfix.core.chains.checks import one_of, positive_number, probability_vector, whole_number
from msm_revfix.core.chains.uncertain import LogErrors, UncertainVector
from msm_revfix.core.messages import InputError
from msm_revfix.msm.counts import COUNT_MODES
from msm_revfix.nearest.blocks import Solver
from msm_revfix.nearest.pairs import SUPPORTS

# With `sparse="auto"`, connected sets of up to this many states get dense matrices. Those take at
# most 8 MB, and all of deeptime's methods work on them.
AUTO_DENSE = 1000
# The values of the estimator's `objective` and `unassigned`.
OBJECTIVES = ("frobenius", "likelihood")
UNASSIGNED = ("skip", "last")
# The parameters that take one of a few values, and those values.
_CHOICES: dict[str, tuple[Any, ...]] = {
    "count_mode": COUNT_MODES,
    "support": SUPPORTS,
    "weights": ("auto", None, "counts"),
    "sparse": ("auto", True, False),
    "check_kinetics": (True, False),
    "correct_populations": (True, False),
    "objective": OBJECTIVES,
    "unassigned": UNASSIGNED,
}


def _is_auto(value: Any) -> bool:
    return isinstance(value, str) and value == "auto"


@dataclass(frozen=True, eq=False)
class Settings:
    """The parameters of `RiemannianReversibleMSM`, which its docstring explains.

    `pi` is its `stationary_distribution_constraint`.
    """

    lagtime: int
    count_mode: str
    support: str
    weights: str | None
    solver: Solver
    pi: np.ndarray | None
    connectivity_threshold: float | str
    sparse: bool | str
    check_kinetics: bool
    delay: int  # with `auto_delay` it is 0 until a fit has chosen it
    auto_delay: bool
    correct_populations: bool
    n_slow: int | str
    objective: str
    unassigned: str
    pi_errors: LogErrors | None = None  # the errors of a `pi` that comes from biased runs
    is_on_barrier: bool = False  # whether the fit at lag 1 found the `delay_lost_on_barrier`

    @property
    def is_restarted(self) -> bool:
        """Whether adaptive sampling put the runs on a barrier, as no biased runs gave a `pi`."""
        return self.is_on_barrier and self.pi is None

    @classmethod
    def check(cls, params: dict[str, Any]) -> "Settings":
        """Check the estimator's parameters, which are given by name."""
        pi = params["stationary_distribution_constraint"]
        pi_errors = pi.errors if isinstance(pi, UncertainVector) else None
        if pi is not None:
            pi = probability_vector(pi, "stationary_distribution_constraint", must_sum_to_one=False)
        threshold = params["connectivity_threshold"]
        if threshold not in (0, "1/n"):
            threshold = positive_number(threshold, "connectivity_threshold", unless="0 or '1/n'")
        if not one_of(params["reversible"], "reversible", (True, False)):
            raise InputError(
                "reversible=False is not offered: this estimator exists to make a reversible "
                "chain. For a non-reversible one, use MaximumLikelihoodMSM(reversible=False).",
                argument="reversible",
                value=False,
            )
        n_slow = params["n_slow"]
        if not _is_auto(n_slow):
            n_slow = whole_number(n_slow, "n_slow", unless="'auto'")
        auto_delay = _is_auto(params["delay"])
        return cls(
            lagtime=whole_number(params["lagtime"], "lagtime"),
            solver=Solver.choose(
                params["solver"], params["tol"], params["max_iter"], params["random_state"]
            ),
            pi=pi,
            pi_errors=pi_errors,
            connectivity_threshold=threshold or 0,
            delay=0 if auto_delay else whole_number(params["delay"], "delay", 0, unless="'auto'"),
            auto_delay=auto_delay,
            n_slow=n_slow,
            **{name: one_of(params[name], name, allowed) for name, allowed in _CHOICES.items()},
        )

    @property
    def wants_delay(self) -> bool:
        return self.auto_delay or self.delay > 0

    @property
    def corrects_populations(self) -> bool:
        """Whether a delay would move `pi`. A prescribed one is never changed."""
        return self.correct_populations and self.pi is None

    def is_dense(self, n_states: int) -> bool:
        return n_states <= AUTO_DENSE if self.sparse == "auto" else not self.sparse

    def as_params(self) -> dict[str, Any]:
        """Plain values that make an estimator with these settings."""
        seed = self.solver.random_state
        return {
            "lagtime": self.lagtime,
            "count_mode": self.count_mode,
            "support": self.support,
            "weights": self.weights,
            "solver": self.solver.name,
            "stationary_distribution_constraint": self.pi,
            "connectivity_threshold": self.connectivity_threshold,
            "sparse": self.sparse if self.sparse == "auto" else bool(self.sparse),
            "check_kinetics": bool(self.check_kinetics),
            "tol": self.solver.tol,
            "max_iter": self.solver.max_iter,
            "random_state": int(seed) if isinstance(seed, Integral) else None,
            "delay": self.delay,
            "correct_populations": bool(self.correct_populations),
            "n_slow": self.n_slow,
            "objective": self.objective,
            "unassigned": self.unassigned,
            "reversible": True,
        }
