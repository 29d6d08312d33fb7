"""What a dataset knows that the ends of a transition and the constants of binding need."""

from dataclasses import replace
from typing import Any

from msm_revfix.analysis.binding import BindingSetup
from msm_revfix.analysis.ends import GivenEnds
from msm_revfix.presentation.concentrations import ONE_PER_NM3, show_molar
from msm_revfix.runtime.messages import OptionError, option
from msm_revfix.workflow.dataset import Dataset

_AGREEMENT = 1.25  # the factor between two concentrations that needs no remark


def ends_on(data: Dataset, ends: GivenEnds) -> GivenEnds:
    return ends.on(data._feature, data._ligand.unbound_label if data._ligand else None)


def binding_setup(
    data: Dataset, concentration: float | None, temperature: float | None, ends: dict[str, Any]
) -> BindingSetup | None:
    """None if the study is not about binding."""
    if (ligand := data._ligand) is None:
        if concentration is None:
            return None
        if any(end is None for end in ends.values()):
            raise OptionError(
                f"{option('concentration')} needs data that were read with {option('ligand')}, or "
                f"else the unbound states as {option('source')} and the bound ones as "
                f"{option('target')}.",
                argument="concentration",
                value=concentration,
            )
        return BindingSetup.of(concentration, "as given", None, temperature, data._time)
    own, origin, volume = ligand.concentration, ligand.concentration_origin, ligand.bulk_volume
    fraction = min(own * volume / ONE_PER_NM3, 1.0) if own and volume else None
    if concentration is None:
        origin = f"from {origin}" if own else origin
        return BindingSetup.of(own, origin, fraction, temperature, data._time)
    setup = BindingSetup.of(concentration, "as given", fraction, temperature, data._time)
    if own is None or 1 / _AGREEMENT < concentration / own < _AGREEMENT:
        return setup
    note = f"The files would give another concentration: {show_molar(own)}, from {origin}."
    return replace(setup, notes=(note,))
