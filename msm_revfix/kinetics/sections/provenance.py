"""What the methods of a study say of its data, its features and its states."""

from collections.abc import Iterator
from typing import Any

from msm_revfix.core.printing import listed, several
from msm_revfix.kinetics.section import Section
from msm_revfix.report.methods import Statement
from msm_revfix.states.refinement import REFINED
from msm_revfix.states.state_map import StateMap
from msm_revfix.states.streaming import Clustering

_MDTRAJ = "R. T. McGibbon et al., Biophys. J. 109, 1528 (2015)."
_IVAC = (
    "C. Lorpaiboon, E. H. Thiede, R. J. Webber, J. Weare and A. R. Dinner, J. Phys. Chem. B 124, "
    "9354 (2020)."
)
_TICA = (
    "G. Pérez-Hernández, F. Paul, T. Giorgino, G. De Fabritiis and F. Noé, J. Chem. Phys. 139, "
    "015102 (2013).",
    "C. R. Schwantes and V. S. Pande, J. Chem. Theory Comput. 9, 2000 (2013).",
)
_K_MEANS = (
    "D. Arthur and S. Vassilvitskii, Proc. 18th ACM-SIAM Symp. Discrete Algorithms, 1027 (2007)."
)
_K_CENTERS = "T. F. Gonzalez, Theor. Comput. Sci. 38, 293 (1985)."
# What each kind of featurizer measures. Contacts go by their own argument `kind`.
_FEATURES = {
    "dihedrals": "sines and cosines of dihedral angles",
    "distances": "distances between atoms",
    "centre distances": "distances between the centres of groups of atoms",
    "distance": "closest distances between the heavy atoms of residues",
    "binary": "binary contacts between residues",
    "smooth": "smooth contacts between residues",
    "ligand": "smooth contacts of the ligand with each residue",
}
# The arguments of a featurizer that a reader needs in order to know its features.
_ARGUMENTS = ("angles", "ligand", "selection", "other", "cutoff")


class Provenance(Section):
    """It adds sentences to the methods, and nothing else."""

    def methods(self) -> Iterator[Statement]:
        yield Statement(0, self._runs())
        found = self.data.clustering
        state_map = found and found.state_map
        if not found or not state_map:
            yield Statement(30, "Each frame had been assigned to a state beforehand")
        elif found.sample is None:
            text = f"The frames were divided into {state_map.n_states} states by k-centers"
            yield Statement(30, f"{text} clustering of their RMSD", [_K_CENTERS, _MDTRAJ])
        else:
            yield self._features(found.sample)
            yield from self._clustering(found, state_map)

    def _runs(self) -> str:
        data = self.data
        n_runs = len(data.dtrajs)
        runs = "1 trajectory" if n_runs == 1 else f"{n_runs:,} trajectories"
        text = f"We analysed {runs} with {data.n_frames:,} frames in all"
        if data.time_unit != "frames":
            text += f", {self.time.show(1)} apart ({self.time.show(data.n_frames)})"
        thinning = []
        if data.recipe and data.recipe.skip:
            thinning.append(f"leaving out the first {several(data.recipe.skip, 'frame')} of each")
        if data.stride > 1:
            thinning.append(f"keeping one frame in {data.stride}")
        return f"{text}, after {' and '.join(thinning)}" if thinning else text

    def _features(self, sample: Any) -> Statement:
        names = self.data.details.get("features", sample.names)
        text = f"Each frame was described by {several(len(names), 'feature')}"
        featurizer = self.data.details.get("featurizer")
        if featurizer:
            return Statement(10, f"{text}: {_in_words(featurizer)}", [_MDTRAJ])
        text += f": {listed(list(sample.columns), 8)}"
        if len(sample.columns) < len(sample.names):
            text += ", with each angle taken as its sine and its cosine"
        return Statement(10, text)

    def _clustering(self, found: Clustering, state_map: StateMap) -> Iterator[Statement]:
        components = state_map.components
        winner = next((name for name, _, won in found.tried if won), "")
        is_refined = winner.endswith(REFINED)
        lag = self.data.details.get("tica_lag")
        if components is not None and lag:
            text = f"The features were projected on {several(len(components), 'TICA component')}"
            yield Statement(20, f"{text}, at a lag of {self.time.show(lag)}", _TICA)
        elif components is not None and winner:
            text = "Slow coordinates were found by the integrated variational approach"
            yield Statement(20, text, [_IVAC])
        elif components is not None:  # An older folder does not say how they were found.
            text = f"The features were projected on {several(len(components), 'slow coordinate')}"
            yield Statement(20, text)
        text = f"The frames were clustered by k-means into {len(state_map.centres)} states"
        if is_refined:
            text += ", which were made finer on the slowest barrier"
        if "shared_columns" in self.data.details:
            text += ", in common with the other systems and on the features that all of them have"
        yield Statement(30, text, [_K_MEANS])
        if len(found.tried) > 1 and not is_refined:
            text = f"Of {len(found.tried)} candidates, we kept the one whose slowest process stayed"
            yield Statement(31, f"{text} correlated longest: {winner}")


def _in_words(featurizer: dict[str, Any]) -> str:
    """The features of a featurizer, as the dataset file describes it."""
    kind = featurizer["kind"]
    arguments = featurizer["arguments"]
    if kind == "joined":
        return "; ".join(map(_in_words, arguments["featurizers"]))
    if kind == "own":
        text = f"the output of {', then '.join(arguments['code']['steps'])}"
    else:
        text = _FEATURES[arguments["kind"] if kind == "contacts" else kind]
    if kind == "dihedrals" and not (arguments["angles"] or arguments["atoms"]):
        text = "sines and cosines of the backbone's dihedral angles"
    if kind == "contacts" and arguments["pairs"] is None:
        text += " whose contact forms and breaks"
    given = []
    for name in _ARGUMENTS:
        value = arguments.get(name)
        if value is not None:
            shown = ", ".join(value) if isinstance(value, list) else value
            given.append(f"cutoff {shown} nm" if name == "cutoff" else f"{name}: {shown}")
    return f"{text} ({'; '.join(given)})" if given else text
