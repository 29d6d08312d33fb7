"""The result of a comparison of systems: its tables, its figure and its page."""

import os
import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from math import ceil
from pathlib import Path
from typing import Any

import numpy as np

from msm_revfix.comparison.pictures import map_parts, structure_parts
from msm_revfix.core.printing import (
    Table,
    Tabulated,
    listed,
    percent,
    rounded,
    with_interval,
)
from msm_revfix.core.results_folder import (
    MANIFEST,
    check_file,
    check_folder,
    draft_of_files,
    fill,
    write_manifest,
)
from msm_revfix.core.units import literal
from msm_revfix.kinetics.bootstrap.resampling import Estimate, without_samples
from msm_revfix.kinetics.partition import short_names
from msm_revfix.kinetics.source_and_target import possible_names
from msm_revfix.report.axes import legend_label, macrostate_colour, macrostate_ticks
from msm_revfix.report.blocks import Folded, Part, Picture, Row
from msm_revfix.report.methods import Methods, Statement, in_a_row
from msm_revfix.report.verdict import wrapped
from msm_revfix.study.repeating import fingerprints_of
from msm_revfix.study.study import Study

# The name of the report in a comparison's folder.
_PAGE = "comparison.html"
# A table of rates with more rows than this is folded away on the page.
_MOST_ROWS = 30


@dataclass(frozen=True, eq=False, repr=False)
class SystemComparison(Tabulated):
    """What `compare_systems` returns. Each dict has an entry for every system, by its name.

    Attributes:
        studies: the `Study` of each, all with the same states and the same macrostates.
        free_energy_changes: an `Estimate` for each macrostate: its free energy over that of set 0,
            minus the same in the first system. Where a system never visits one, the value is NaN
            and one end of the interval is a bound.
        energy_unit: "kT", or "kJ/mol" with a temperature.
        rate_ratios: an `Estimate` whose entry `[i, j]` is the rate from the core of macrostate `i`
            to that of macrostate `j`, over the same in the first system.
        differing_features: those whose equilibrium means differ most from the first system's, each
            with that difference in standard deviations.
        notes: how the systems were matched.
    """

    studies: dict[str, Study]
    free_energy_changes: dict[str, Estimate]
    energy_unit: str
    rate_ratios: dict[str, Estimate]
    differing_features: dict[str, dict[str, float]]
    notes: list[str]
    _call: str

    def _attributes(self) -> dict[str, Any]:
        found = super()._attributes()
        for key in ("free_energy_changes", "rate_ratios"):
            found[key] = {name: without_samples(estimate) for name, estimate in found[key].items()}
        return found

    def write(self, folder: str | os.PathLike[str], *, overwrite: bool = False) -> list[str]:
        """Write one report on the differences, and a results folder for each system within.

        Args:
            folder: it is made if need be.
            overwrite: replace an earlier comparison there.

        Returns:
            The files that were written, with the report first.
        """
        from msm_revfix.report.page import report_files  # matplotlib's figures load slowly

        folder = Path(folder)
        stems = (re.sub(r"[^\w.-]+", "-", name, flags=re.ASCII)[:60] for name in self.studies)
        inner = [folder / f"{k}-{stem}" for k, stem in enumerate(stems)]
        earlier = _earlier_files(folder, inner, overwrite)
        keywords = next(iter(self.studies.values()))._keywords
        title = listed(list(self.studies), 4)
        datasets = [study._context.data for study in self.studies.values()]
        methods = Methods.of(self._statements(), fingerprints_of(datasets), self._call)
        files = report_files(self._parts(), title, methods, keywords, folder)
        inputs = [path for data in datasets for path in data.inputs]
        with draft_of_files(folder, overwrite, inputs, earlier) as (draft, written):
            fill(draft, {_PAGE: files.pop("report.html")} | files)
            for (name, study), own in zip(self.studies.items(), inner, strict=True):
                (draft / own.name).mkdir()
                study._write_draft(draft / own.name, own, title=name, command=self._call)
                write_manifest(draft / own.name)
        for study, own in zip(self.studies.values(), inner, strict=True):
            study._written = [path for path in written if Path(path).is_relative_to(own)]
        return written

    @property
    def _names(self) -> list[str]:
        """Those of the common macrostates."""
        return max((possible_names(study.sets, 1) for study in self.studies.values()), key=len)

    def _statements(self) -> Iterator[Statement]:
        """What was done to all the systems is said once, and the rest for each by its name."""
        names = list(self.studies)
        yield Statement(-1, f"We compared {len(names)} systems, {in_a_row(names)}")
        each = [study._statements() for study in self.studies.values()]
        shared = [one for one in each[0] if all(one in own for own in each)]
        yield from shared
        for name, statements in zip(names, each, strict=True):
            for one in statements:
                if one not in shared:
                    yield replace(one, text=f"For {name}, {one.text[0].lower()}{one.text[1:]}")
        text = f"Free energies were taken relative to {self._names[0]}, and rates as the inverses"
        yield Statement(110, f"{text} of passage times; each was compared with that of {names[0]}")

    def _doubts(self) -> list[str]:
        """The reason for each caution and each failure."""
        return [
            f"{name}, {check.name} ({check.level}): {check.text}"
            for name, study in self.studies.items()
            for check in study.verdict
            if check.level in ("caution", "fail")
        ]

    def _table(self) -> Table:
        first = next(iter(self.studies))
        rows = []
        for name, study in self.studies.items():
            change = self.free_energy_changes[name]
            for k, population in enumerate(study.sets.populations if study.sets else ()):
                shown = "-" if name == first or not k else _with_bound(change.part(k))
                rows.append(
                    (
                        name,
                        short_names(self._names)[k],
                        percent(population),
                        shown,
                        study.verdict.level,
                    )
                )
        header = ("system", "set", "population", f"change ({self.energy_unit})", "verdict")
        note = f"A change is that of the free energy over {self._names[0]}, from {first}."
        return Table(header, rows, [f"{note} Brackets hold 95% intervals."])

    def _rate_table(self) -> Table:
        sets = short_names(self._names)
        rows = [
            (
                name,
                sets[i],
                sets[j],
                with_interval(found.value[i, j], found.low[i, j], found.high[i, j]),
            )
            for name, found in list(self.rate_ratios.items())[1:]
            for i, j in np.argwhere(np.isfinite(found.value)).tolist()
        ]
        note = "A rate is one over the mean first-passage time between the two macrostates' cores."
        return Table(
            ("system", "from set", "to set", "times the first system's rate"), rows, [note]
        )

    def _feature_table(self) -> Table:
        rows = [
            (name, feature, f"{size:.2f}")
            for name, own in self.differing_features.items()
            for feature, size in own.items()
        ]
        return Table(("system", "feature", "difference (standard deviations)"), rows)

    def __repr__(self) -> str:
        tables = (self._table(), self._rate_table(), self._feature_table())
        texts = [str(table) for table in tables if table.rows]
        return "\n\n".join([*texts, *map(wrapped, self.notes + self._doubts())])

    @property
    def _changes(self) -> list[tuple[str, Estimate]]:
        """The changes of free energy in every system but the first, where they are zero."""
        return list(self.free_energy_changes.items())[1:]

    def _parts(self) -> list[Part]:
        numbers = {
            f"{name}, {field}": values
            for name, estimate in self._changes
            for field, values in without_samples(estimate).items()
        }
        picture = Picture(
            "free-energy-changes",
            "The change of each macrostate's free energy",
            self._draw,
            numbers | {"name": self._names},
            (4.6, 3.2 + 0.2 * ceil(len(self._changes) / 2)),
            margins=None,
        )
        features = self._feature_table()
        rates = self._rate_table()
        energies = Row([picture, self._table()])
        return [
            Part(0, "Free energies of the macrostates", [energies, *self.notes]),
            *map_parts(self.studies),
            Part(
                2,
                "Rates",
                [rates if len(rates.rows) <= _MOST_ROWS else Folded("The rates", [rates])],
            ),
            Part(
                3,
                "The features that differ most",
                [features if features.rows else "There are no features."],
            ),
            *structure_parts(self.studies),
            Part(
                5,
                "The checks that did not pass",
                self._doubts() or ["Every system passed every check that could be made."],
            ),
        ]

    def _draw(self, ax: Any) -> None:
        ax.axhline(0, color="0.7", lw=1)
        for k, (name, found) in enumerate(self._changes):
            # The systems stand side by side, within half the distance between two macrostates.
            x = np.arange(len(found.value)) + 0.5 * (k + 0.5) / len(self._changes) - 0.25
            colour = macrostate_colour(k)
            ax.plot(x, found.value, "o", color=colour, label=legend_label(name))
            ax.vlines(x, found.low, found.high, color=colour)
            # A bound is drawn as a triangle that points to the open side of its interval.
            for bound, other, marker in (
                (found.low, found.high, "^"),
                (found.high, found.low, "v"),
            ):
                is_open = np.isinf(other)
                ax.plot(x[is_open], bound[is_open], marker, color=colour, mfc="white")
        ax.set(xlabel="set", xlim=(-0.5, len(x) - 0.5))
        macrostate_ticks(ax, short_names(self._names))
        ax.set_ylabel(f"change of free energy ({self.energy_unit})")
        reference = f"change from {literal(next(iter(self.studies)), 30)}"
        ax.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=2, title=reference)


def _earlier_files(folder: Path, inner: list[Path], overwrite: bool) -> list[Any]:
    """The files of earlier results that a comparison with these `inner` folders replaces."""
    before = {own for own in inner if own.exists()}
    if (folder / _PAGE).exists():
        check_file(folder / _PAGE, overwrite)
        # An earlier comparison may have had other systems, whose macrostates are no longer these.
        before.update(own.parent for own in folder.glob(f"[0-9]*-*/{MANIFEST}"))
    return [path for own in before for path in check_folder(own, overwrite, ())]


def _with_bound(found: Estimate) -> str:
    """A number with its interval, or else the one bound that is known."""
    value, low, high = map(float, without_samples(found).values())
    if np.isfinite(value):
        return with_interval(value, low, high)
    if np.isfinite(low):
        return f"above {rounded(low)}"
    return f"below {rounded(high)}" if np.isfinite(high) else "not known"
