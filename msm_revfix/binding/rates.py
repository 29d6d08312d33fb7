"""From a chain's times and populations to k_on, k_off, delta_g and k_d.

`docs/theory/binding.md` derives the formulas. All four constants follow from three *terms*: the
mean wait for a binding, that for an unbinding, and the odds of being bound.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from msm_revfix.binding.concentrations import ONE_PER_NM3, show_molar
from msm_revfix.binding.ligand_states import LigandStates
from msm_revfix.binding.result import BindingKinetics
from msm_revfix.core.messages import option
from msm_revfix.core.units import FrameTime
from msm_revfix.kinetics.energies import thermal_energy
from msm_revfix.kinetics.paths import mean_passage_frames
from msm_revfix.kinetics.source_and_target import Region
from msm_revfix.msm.chain import Chain

# There is a note if more than this share of the wait for a binding is spent at the receptor, and
# the volume of the bulk is unknown. k_on is then too low by about that share.
_MUCH_OF_THE_WAIT = 0.2
# In mol/L. That is one ligand in 1.7 nm^3, so a higher concentration is surely in another unit.
_HIGHEST_LIKELY = 1.0
# The given concentration and that of the files may differ by this factor without a note. It allows
# for the difference between counting waters and measuring the box.
_AGREEMENT = 1.25


def binding_terms(
    chain: Chain, unbound: np.ndarray, core: np.ndarray, bound: np.ndarray, in_bulk: bool
) -> np.ndarray:
    """The wait for a binding and that for an unbinding, in frames, and the odds of being bound.

    Passages run between the rows `unbound` and `core`, and the rows `bound` have the population.
    With `in_bulk`, the first wait is that of `_wait_in_bulk`.
    """
    wait = (_wait_in_bulk if in_bulk else mean_passage_frames)(chain, unbound, core)
    stay = mean_passage_frames(chain, core, unbound)
    return np.array([wait, stay, chain.pi[bound].sum() / chain.pi[unbound].sum()])


def _wait_in_bulk(chain: Chain, unbound: np.ndarray, core: np.ndarray) -> float:
    """The frames spent unbound for each binding: that population over the reactive flux.

    It is in proportion to the volume of the bulk, and the time spent at the receptor is not.
    """
    flux = (chain.pi * (chain.matrix @ chain.committors(unbound, core)[1]))[unbound].sum()
    return chain.lagtime * chain.pi[unbound].sum() / flux


@dataclass(frozen=True)
class BindingSetup:
    """What turns the terms into constants. NaN marks what is not known."""

    kt: float  # kJ/mol
    frame_seconds: float
    concentration: float  # mol/L
    origin: str = "as given"  # of the concentration, or why there is none
    bulk_fraction: float = np.nan
    notes: tuple[str, ...] = ()

    @classmethod
    def of(cls, given: float | None, temperature: float | None, time: FrameTime) -> "BindingSetup":
        kt = np.nan if temperature is None else thermal_energy(temperature, "kJ/mol")[0]
        return cls(kt, 1e-12 * (time.picoseconds or np.nan), given or np.nan)

    def with_ligand(self, ligand: LigandStates) -> "BindingSetup":
        """Add the bulk of the ligand's files, and their concentration unless one was given."""
        own = ligand.concentration
        origin = ligand.concentration_origin
        is_given = not np.isnan(self.concentration)
        if not own:
            return self if is_given else replace(self, origin=origin)
        setup = self
        if ligand.bulk_volume:
            setup = replace(self, bulk_fraction=min(own * ligand.bulk_volume / ONE_PER_NM3, 1.0))
        if not is_given:
            return replace(setup, concentration=own, origin=f"from {origin}")
        if 1 / _AGREEMENT < self.concentration / own < _AGREEMENT:
            return setup
        note = f"The files would give another concentration: {show_molar(own)}, from {origin}."
        return replace(setup, notes=(note,))

    @property
    def knows_bulk(self) -> bool:
        return not np.isnan(self.bulk_fraction)

    def constants(self, terms: np.ndarray, suffix: str = "") -> dict:
        """The four constants by their names, with a suffix. Each falls as its term grows."""
        wait, stay = terms[:2] * self.frame_seconds
        free = self.concentration / (self.bulk_fraction if self.knows_bulk else 1)
        with np.errstate(divide="ignore"):
            k_d = free / terms[2]
            found = {
                "k_on": 1 / (free * wait),
                "k_off": 1 / stay,
                "delta_g": self.kt * np.log(k_d),
                "k_d": k_d,
            }
        return {name + suffix: float(value) for name, value in found.items()}

    def kinetics(
        self, chain: Chain, unbound: Region, core: Region, bound: np.ndarray
    ) -> BindingKinetics:
        """The constants without error bars, between states as in `binding_terms`."""
        if not chain.connected:
            raise ValueError("The model falls apart into pieces, so it has no rates of binding.")
        terms = binding_terms(chain, unbound.rows, core.rows, bound, self.knows_bulk)
        notes = [*unbound.notes, *core.notes, *self.notes, *self._notes_on_input()]
        if not self.knows_bulk:
            at_receptor = 1 - _wait_in_bulk(chain, unbound.rows, core.rows) / terms[0]
            if at_receptor > _MUCH_OF_THE_WAIT:
                notes.append(
                    f"The ligand spends {at_receptor:.0%} of its wait for a binding outside the "
                    "unbound states, and the volume of the bulk is not known. So k_on and delta_g "
                    "depend on the size of the box."
                )
        return BindingKinetics(
            **self.constants(terms),
            concentration=self.concentration,
            concentration_origin=self.origin,
            bulk_fraction=self.bulk_fraction,
            bound=chain.labels[bound],
            unbound=chain.labels[unbound.rows],
            description=f"{unbound.name} to {core.name}",
            notes=notes,
        )

    def _notes_on_input(self) -> Iterator[str]:
        if np.isnan(self.concentration):
            yield f"k_on, delta_g and k_d need {option('concentration')}, as {self.origin}."
        if np.isnan(self.frame_seconds):
            yield f"k_on and k_off need {option('frame_time')}, in a unit such as ps or ns."
        if np.isnan(self.kt):
            yield f"delta_g needs {option('temperature')}."
        if self.concentration > _HIGHEST_LIKELY:
            yield (
                f"A concentration of {show_molar(self.concentration)} is more than a simulation of "
                "one ligand can have. A bare number is in M; for millimolar write it as in 5mM."
            )
