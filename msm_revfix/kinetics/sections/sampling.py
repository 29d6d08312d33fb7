"""Whether the headline figures are known well enough."""

import numpy as np

from msm_revfix.core.printing import rounded
from msm_revfix.kinetics.section import PASSING_SPAN, Section
from msm_revfix.report.verdict import AdvisedCheck, Check, level_of

_INTERVAL_SPAN = (PASSING_SPAN, 30)


class Sampling(Section):
    def applies(self) -> bool:
        return self.context.relaxes

    def checks(self) -> list[Check]:
        if not self.context.n_samples:
            return [
                Check("Sampling", "caution", "There are no error bars, so sampling is unchecked.")
            ]
        parts = [
            f"of the {name} "
            + (f"spans a factor of {rounded(span)}" if span < np.inf else "is unbounded")
            for name, span, *_ in self.context.headlines
        ]
        level, advice = (
            level_of(self.context.widest_interval, _INTERVAL_SPAN),
            self.context.against_noise,
        )
        text = f"The 95% interval {', and that '.join(parts)}."
        if self.fit.settings.pi_errors is not None:
            text += " That includes the errors of pi."
            advice = "Lengthen the biased runs, or start more unbiased ones on the barrier."
        if self.context.options.experiment is not None:
            advice = "More measurements, or more exact ones, would narrow those."
        return [AdvisedCheck("Sampling", level, text, "" if level == "pass" else advice)]
