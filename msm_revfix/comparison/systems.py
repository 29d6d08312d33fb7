"""Several systems on common states: what a mutation, a ligand or a force field changes."""

from collections.abc import Mapping
from typing import Any

from msm_revfix.comparison.common_options import CommonOptions, in_one_time_unit
from msm_revfix.comparison.common_states import on_common_states
from msm_revfix.comparison.differences import differing_features, free_energy_changes, rate_ratios
from msm_revfix.comparison.result import SystemComparison
from msm_revfix.core.messages import InputError
from msm_revfix.dataset.clustering import ClusteringOptions
from msm_revfix.kinetics.energies import thermal_energy
from msm_revfix.states.sample import seed_from
from msm_revfix.study.repeating import IMPORT, as_code
from msm_revfix.study.study import checked_request, study_of


def compare_systems(
    systems: Mapping[str, Any],
    *,
    n_states: int | None = None,
    tica: int | str | None = None,
    **options: Any,
) -> SystemComparison:
    """Study several systems on common states and macrostates, and compare each with the first.

    The states are made from the features that all systems have. Those of MD files are matched by
    aligning the sequences, so a mutant may have other atoms and numbers. The files are read again.
    The systems' frame times may differ; where none is given, it is taken from the time stamps.

    Args:
        systems: a `Dataset` for each name, with the reference first. Or state trajectories, whose
            labels must then mean the same in all.
        n_states: of the common states, as in `Dataset.from_md`; by default they are chosen.
        tica: likewise.
        **options: those of `run_study`, for every system. All get the same lag time; one that is
            given is in frames of the first.

    Returns:
        Each system's study, and their differences.

    Example:
        >>> rng = np.random.default_rng(0)
        >>> path = np.cumsum(rng.random(50_000) < 0.01) % 2
        >>> found = mr.compare_systems({"first half": path[:25_000], "second": path[25_000:]})
        >>> change = found.free_energy_changes["second"]
        >>> bool(change.low[1] < 0 < change.high[1])
        True
    """
    if not isinstance(systems, Mapping) or len(systems) < 2:
        raise InputError("Give a dict of two or more datasets, by their names.", argument="systems")
    seed = seed_from(options.get("random_state", 0))
    # Each system draws its own resamples, as their errors are independent.
    asked = {
        str(name): checked_request(data, options | {"random_state": seed + k})
        for k, (name, data) in enumerate(systems.items())
    }
    datasets = in_one_time_unit({name: request[0] for name, request in asked.items()})
    clustering = ClusteringOptions(n_states, tica, random_state=seed)
    datasets, notes = on_common_states(datasets, clustering)
    first_options = next(iter(asked.values()))[1]
    common = CommonOptions.of(list(datasets.values()), first_options)
    studies = {
        name: study_of(datasets[name], common.options_for(datasets[name], own), workers, keywords)
        for name, (_, own, workers, keywords) in asked.items()
    }
    first = next(iter(studies.values()))
    kt, unit = thermal_energy(options.get("temperature"), "kJ/mol")
    changes = free_energy_changes(studies, common.sets)
    given = {"n_states": n_states, "tica": tica} | options
    arguments = [as_code(systems)]
    arguments += [f"{name}={as_code(value)}" for name, value in given.items() if value is not None]
    return SystemComparison(
        studies,
        {name: change.scaled(kt) for name, change in changes.items()},
        unit,
        rate_ratios(studies, common.cores),
        {name: differing_features(study, first) for name, study in studies.items()},
        notes,
        f"{IMPORT}comparison = mr.compare_systems({', '.join(arguments)})",
    )
