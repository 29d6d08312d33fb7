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

AUTO_DENSE = 1000  # with sparse="auto", sets of up to this many states are arrays
OBJECTIVES = ("frobenius", "likelihood")
UNASSIGNED = ("skip", "last")


@dataclass(frozen=True, eq=False)
class Settings:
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
    pi_errors: LogErrors | None = None  # of a `pi` from biased runs
    is_restarted: bool = False  # the runs were found at lag 1 to be `restarted_on_barrier`

    @classmethod
    def check(cls, params: dict[str, Any]) -> "Settings":
        pi, threshold = (
            params["stationary_distribution_constraint"],
            params["connectivity_threshold"],
        )
        pi_errors = pi.errors if isinstance(pi, UncertainVector) else None
        if pi is not None:
            pi = probability_vector(pi, "stationary_distribution_constraint", must_sum_to_one=False)
        if threshold not in (0, "1/n"):
            threshold = positive_number(threshold, "connectivity_threshold", unless="0 or '1/n'")
        if not one_of(params["reversible"], "reversible", (True, False)):
            raise InputError(
                "reversible=False is not offered: this estimator exists to make a reversible "
                "chain. For a non-reversible one, use MaximumLikelihoodMSM(reversible=False).",
                argument="reversible",
                value=False,
            )
        if not isinstance(n_slow := params["n_slow"], str) or n_slow != "auto":
            n_slow = whole_number(n_slow, "n_slow", unless="'auto'")
        auto_delay = isinstance(params["delay"], str) and params["delay"] == "auto"
        return cls(
            lagtime=whole_number(params["lagtime"], "lagtime"),
            count_mode=one_of(params["count_mode"], "count_mode", COUNT_MODES),
            support=one_of(params["support"], "support", SUPPORTS),
            weights=one_of(params["weights"], "weights", ("auto", None, "counts")),
            solver=Solver.choose(
                *(params[k] for k in ("solver", "tol", "max_iter", "random_state"))
            ),
            pi=pi,
            connectivity_threshold=threshold if threshold else 0,
            sparse=one_of(params["sparse"], "sparse", ("auto", True, False)),
            check_kinetics=one_of(params["check_kinetics"], "check_kinetics", (True, False)),
            delay=0 if auto_delay else whole_number(params["delay"], "delay", 0, unless="'auto'"),
            auto_delay=auto_delay,
            correct_populations=one_of(
                params["correct_populations"], "correct_populations", (True, False)
            ),
            n_slow=n_slow,
            objective=one_of(params["objective"], "objective", OBJECTIVES),
            unassigned=one_of(params["unassigned"], "unassigned", UNASSIGNED),
            pi_errors=pi_errors,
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
