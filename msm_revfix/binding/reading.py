"""From MD files to the states of a ligand: clusters of its contacts, and one for the bulk."""

from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np

from msm_revfix.binding.features import LigandFeatures
from msm_revfix.binding.ligand_states import UNBOUND_DISTANCE, LigandStates, mean_contacts
from msm_revfix.core.messages import InputWarning, OptionError, as_template, option
from msm_revfix.core.parts import RunLayout
from msm_revfix.dataset.clustering import ClusteringOptions
from msm_revfix.dataset.md_features import FEATURIZERS, FeatureOptions
from msm_revfix.dataset.md_input import read_md
from msm_revfix.dataset.record import DataRecord
from msm_revfix.states.bulk import Bulk

# The readers of data sets do not know this package. This lets them rebuild a saved featurizer.
FEATURIZERS["ligand"] = LigandFeatures
# In nm. A larger unbound distance is surely in another unit.
_FARTHEST = 100


def ligand_options(ligand: str, given: FeatureOptions) -> FeatureOptions:
    """The features that `ligand=` stands for. The other options may only name the receptor."""
    features = None if given.features in ("contacts", "smooth-contacts") else given.features
    for name, value in {"features": features, "angles": given.angles, "other": given.other}.items():
        if value is not None:
            raise OptionError(
                f"{option('ligand')} makes the states from the ligand's contacts. Leave out "
                f"{option(name)}; {option('selection')} chooses the receptor's atoms.",
                argument=name,
                value=value,
            )
    return FeatureOptions(LigandFeatures(ligand, given.selection, cutoff=given.cutoff))


def read_ligand(
    data: DataRecord,
    given: list[Any],
    layout: RunLayout,
    featurizer: LigandFeatures,
    distance: float | None,
    options: ClusteringOptions,
) -> DataRecord:
    """As `read_md`, with an unbound state beyond `distance`."""
    distance = UNBOUND_DISTANCE if distance is None else distance
    if isinstance(distance, bool) or not (isinstance(distance, Real) and 0 < distance < _FARTHEST):
        message = f"{option('unbound_distance')} must be in nm, such as 1.2; got {distance!r}."
        raise OptionError(message, argument="unbound_distance", value=distance)
    bulk = Bulk(float(distance))
    data, volumes = read_md(data, given, layout, featurizer, options, bulk)
    assert data.clustering and data.clustering.sample
    n_states = len(data.clustering.central)
    sample = data.clustering.sample
    residues, contacts = mean_contacts(sample, n_states, featurizer.residue_names_)
    ligand = LigandStates(
        featurizer.ligand, n_states - 1, bulk.distance, None, "", residues, contacts
    ).with_boxes(featurizer, volumes)
    share = np.mean(np.concatenate(data.dtrajs) == ligand.unbound_label)
    beyond = f"over {bulk.distance:g} nm from the receptor"
    notes = []
    faults = []
    if featurizer._membrane:
        beyond += " and from the membrane"
        notes.append(
            f"The system has a membrane, of {featurizer._membrane}. The ligand has states of its "
            "own there, and the constants of binding are those from water."
        )
    if share:
        notes.append(
            f"The ligand is {beyond} in {100 * share:.3g}% of the frames. They form the unbound "
            f"state, {ligand.unbound_label}. {option('unbound_distance')} changes the distance."
        )
    else:
        faults.append(
            f"The ligand is never {beyond}, but at most about {sample.values[:, -1].max():.2g} nm, "
            f"so there is no unbound state. Lower {option('unbound_distance')}, which is in nm, or "
            "add runs in which the ligand is free."
        )
    if bulk.distance <= featurizer.cutoff_:
        faults.append(
            f"The unbound state starts at {bulk.distance:g} nm, where the ligand still touches the "
            f"receptor. Raise {option('unbound_distance')} well over {featurizer.cutoff_:g} nm."
        )
    warnings = [InputWarning(as_template(text), files=()) for text in faults]
    return replace(data, ligand=ligand).with_remarks(notes, warnings)
