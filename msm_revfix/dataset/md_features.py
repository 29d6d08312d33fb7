"""From the arguments of `Dataset.from_md` to one featurizer, and from that to plain values."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

from sklearn.base import clone

from msm_revfix.core.chains.checks import one_of
from msm_revfix.core.messages import InputError, OptionError, option
from msm_revfix.core.printing import as_json
from msm_revfix.dataset.input_files import needs
from msm_revfix.dataset.own_features import OwnCode, OwnFeatures, is_own_code
from msm_revfix.md.base import MDTransformer
from msm_revfix.md.centers import CenterDistanceFeatures
from msm_revfix.md.contacts import ContactFeatures
from msm_revfix.md.features import DihedralFeatures, DistanceFeatures
from msm_revfix.md.joined import JoinedFeatures
from msm_revfix.states.rmsd import RMSDStates

# The `kind` of `ContactFeatures` that each name of contacts stands for.
_CONTACTS = {"contacts": "distance", "binary-contacts": "binary", "smooth-contacts": "smooth"}
# The names that the argument `features` takes.
NAMES = ("dihedrals", "distances", *_CONTACTS, "rmsd")
# The featurizers by the names that they have in the dataset file. A subject may add its own.
FEATURIZERS: dict[str, Any] = {
    "dihedrals": DihedralFeatures,
    "distances": DistanceFeatures,
    "centre distances": CenterDistanceFeatures,
    "contacts": ContactFeatures,
    "rmsd": RMSDStates,
    "joined": JoinedFeatures,
    "own": OwnFeatures,
}
# The arguments that do not say what the features are, and so are not saved.
_NOT_KEPT = ("top", "stride", "n_jobs", "random_state")


@dataclass(frozen=True)
class FeatureOptions:
    """The arguments of `Dataset.from_md` that say which features to compute."""

    features: Any = None
    angles: str | Sequence[str] | None = None
    selection: str | None = None
    other: str | None = None
    cutoff: float | None = None

    def featurizer(self, top: Any, stride: int, may_try: bool = False) -> MDTransformer:
        """A new featurizer, not yet fitted. Without `top`, it may bring a topology.

        With `may_try`, the default features come with the others that the data may choose.
        """
        items = self._items()
        self._check_names(items)
        parts = [self._part(item, stride) for item in items]
        if may_try and self.features is None and self.angles is None:
            parts += [
                DihedralFeatures(["chi1", "chi2"], selection=self.selection),
                ContactFeatures(self.selection),
                DistanceFeatures(selection=self.selection),
            ]
            return TriedFeatures(parts, top=top, stride=stride)
        chosen = parts[0] if len(parts) == 1 else JoinedFeatures(parts)
        return chosen.set_params(top=chosen._given_top() if top is None else top, stride=stride)

    @property
    def own_code(self) -> list[OwnCode]:
        """The user's own functions and transformers among the features."""
        return [OwnCode.of(item) for item in self._items() if is_own_code(item)]

    def _check_names(self, items: list[Any]) -> None:
        """Stop if an argument has no effect on these features."""
        names = [item for item in items if isinstance(item, str)]
        has_function = any(not isinstance(own.first, MDTransformer) for own in self.own_code)
        has_contacts = not _CONTACTS.keys().isdisjoint(names)
        contacts = option("features", "contacts")
        needs("angles", self.angles, "dihedrals" in names, option("features", "dihedrals"))
        needs("other", self.other, has_contacts, contacts)
        needs("cutoff", self.cutoff, has_contacts, f"{contacts} or {option('ligand')}")
        by_name = "features by name, or a function; a featurizer has its own"
        needs("selection", self.selection, bool(names) or has_function, by_name)
        if "rmsd" in names and len(items) > 1:
            raise self._error(f"{option('features', 'rmsd')} cannot be joined with other features.")

    def _items(self) -> list[Any]:
        """`features` as a checked list of names, featurizers and own code."""
        given = "dihedrals" if self.features is None else self.features
        if isinstance(given, str):
            given = list(dict.fromkeys(_words(given)))
        items = list(given) if isinstance(given, list | tuple) else [given]
        for item in items or [self.features]:
            if isinstance(item, RMSDStates):
                advice = f"Give {option('features', 'rmsd')}."
                raise self._error(f"RMSDStates makes states, and not features. {advice}")
            if isinstance(item, str):
                one_of(item, "features", NAMES)
            elif not (isinstance(item, MDTransformer) or is_own_code(item)):
                raise self._error(
                    f"{option('features')} takes a name such as 'contacts', a featurizer such as "
                    "ContactFeatures(), a function of an mdtraj trajectory, a transformer, or a "
                    f"list of those; got {item!r}."
                )
        return items

    def _part(self, item: Any, stride: int) -> MDTransformer:
        if is_own_code(item):
            # Beside features by name, the selection is theirs, and must not renumber the atoms.
            has_names = any(isinstance(other, str) for other in self._items())
            return OwnFeatures(OwnCode.of(item), None if has_names else self.selection)
        return self._named(item) if isinstance(item, str) else self._copy(item, stride)

    def _named(self, name: str) -> MDTransformer:
        if name in _CONTACTS:
            kind = _CONTACTS[name]
            return ContactFeatures(self.selection, self.other, kind=kind, cutoff=self.cutoff)
        if name == "dihedrals" and self.angles is not None:
            angles = _words(self.angles) if isinstance(self.angles, str) else self.angles
            return DihedralFeatures(angles, selection=self.selection)
        return FEATURIZERS[name](selection=self.selection)

    def _copy(self, featurizer: MDTransformer, stride: int) -> MDTransformer:
        if featurizer.stride not in (1, stride):
            raise self._error(
                f"The featurizer has the stride {featurizer.stride}. Give that to from_md, which "
                "scales the frame time by it."
            )
        return clone(featurizer)

    def _error(self, message: str) -> OptionError:
        return OptionError(message, argument="features", value=self.features)


class TriedFeatures(JoinedFeatures):
    """Those of the backbone's dihedrals, side-chain torsions and contacts that the system has.

    Distances stand in for them only where it has none, as a molecule of one residue.
    """

    _TITLES = ("backbone dihedrals", "side-chain torsions", "contacts", "distances")

    def _prepare_features(self, sources: Sequence, run: Callable) -> None:
        self._parts: dict[str, MDTransformer] = {}
        refusals = []
        for title, featurizer in zip(self._TITLES, self.featurizers, strict=True):
            if title == "distances" and self._parts:
                break
            part = clone(featurizer).set_params(top=self.top, stride=self.stride)
            part._share_system(self)
            if self._parts:  # Nobody asked for this group, so nothing is said about it.
                part._notes, part._warnings, part._choices = [], [], []
            try:
                part._prepare_features(sources, run)
            except InputError as error:
                refusals.append(error)
            else:
                self._parts[title] = part
        if not self._parts:
            raise refusals[0]
        self._join(list(self._parts.values()))

    @property
    def groups(self) -> dict[str, int]:
        """The number of features in each group, by its title."""
        return {title: part._width for title, part in self._parts.items()}

    def keep(self, titles: list[str]) -> MDTransformer:
        """One featurizer of these groups, which is also `chosen` from now on."""
        parts = [self._parts[title] for title in titles]
        self.chosen = parts[0]
        if len(parts) > 1:
            self.chosen = joined = JoinedFeatures(parts, top=self.top, stride=self.stride)
            joined._share_system(self)
            joined._choices = [choice for part in parts for choice in part._choices]
            joined._join(parts)
        return self.chosen


def description_of(featurizer: MDTransformer) -> dict[str, Any] | None:
    """Its kind and its arguments as JSON holds them; None for a class that is not ours."""
    kind = next((kind for kind, own in FEATURIZERS.items() if type(featurizer) is own), None)
    arguments = {k: v for k, v in featurizer.get_params(deep=False).items() if k not in _NOT_KEPT}
    if isinstance(featurizer, JoinedFeatures):
        arguments["featurizers"] = list(map(description_of, featurizer.featurizers))
    if kind is None or None in arguments.get("featurizers", ()):
        return None
    return {"kind": kind, "arguments": as_json(arguments)}


def featurizer_from(description: dict[str, Any], own: Iterator[OwnCode]) -> MDTransformer:
    """The inverse of `description_of`. The user's code is taken from `own`, in its order."""
    arguments = dict(description["arguments"])
    if "featurizers" in arguments:
        arguments["featurizers"] = [featurizer_from(one, own) for one in arguments["featurizers"]]
    if "code" in arguments:
        code = next(own, None)
        if code is None:
            raise InputError(
                f"These states were made with your own {arguments['code']['name']}, and a folder "
                "keeps no code. Give it again, in Python: Dataset.from_results(folder, "
                "features=...).",
                argument="features",
            )
        arguments["code"] = code
    return FEATURIZERS[description["kind"]](**arguments)


def own_code_in(fitted: MDTransformer) -> list[OwnCode]:
    """The user's code in a featurizer, in the order of `featurizer_from`."""
    if isinstance(fitted, JoinedFeatures):
        return [code for part in fitted.featurizers_ for code in own_code_in(part)]
    return [fitted.code] if isinstance(fitted, OwnFeatures) else []


def _words(text: str) -> list[str]:
    return text.replace(",", " ").split()
