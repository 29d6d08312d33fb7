"""The Sampling check: whether the slowest timescale and the passage time are known well enough."""

import numpy as np

from msm_revfix.core.printing import rounded
from msm_revfix.kinetics.section import PASSING_SPAN, Section
from msm_revfix.report.verdict import AdvisedCheck, Check, level_of

# The factor between the ends of an interval that still passes, and that which is still only a
# caution. Beyond the second, not even the order of magnitude is known.
_INTERVAL_SPAN = (PASSING_SPAN, 30)


class Sampling(Section):
    def applies(self) -> bool:
        return self.context.relaxes

    def checks(self) -> list[Check]:
        context = self.context
        if not context.n_samples:
            text = "There are no error bars, so sampling is unchecked."
            return [Check("Sampling", "caution", text)]
        parts = []
        for name, span, *_ in context.headlines:
            width = f"spans a factor of {rounded(span)}" if span < np.inf else "is unbounded"
            parts.append(f"of the {name} {width}")
        text = f"The 95% interval {', and that '.join(parts)}."
        level = level_of(context.widest_interval, _INTERVAL_SPAN)
        advice = context.against_noise
        if self.fit.settings.pi_errors is not None:
            text += " That includes the errors of pi."
            advice = "Lengthen the biased runs, or start more unbiased ones on the barrier."
        if context.options.experiment is not None:
            advice = "More measurements, or more exact ones, would narrow those."
        return [AdvisedCheck("Sampling", level, text, "" if level == "pass" else advice)]
