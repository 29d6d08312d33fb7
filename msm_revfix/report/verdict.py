"""The checks of a study, and the verdict that they add up to."""

import textwrap
from collections.abc import Iterator
from dataclasses import astuple, dataclass
from typing import Any

from msm_revfix.core.printing import Table, Tabulated

# The headline of a verdict at each level, from the best to the worst.
HEADLINES = {
    "pass": "The model passes every check.",
    "caution": "Use this model with care.",
    "fail": "Do not rely on this model yet.",
}
# The level of a check that this kind of data does not allow. It does not affect the verdict.
SKIPPED = "skipped"
# Printed text is wrapped at so many characters, which fit most terminals and notebooks.
WIDTH = 100


@dataclass(frozen=True)
class Check:
    """One line of a `Verdict`.

    Attributes:
        name: what was checked, such as "Lag" or "Sampling".
        level: "pass", "caution" or "fail"; or "skipped" if this kind of data allows no such check.
        text: what was found, and the step that would help, unless an earlier check names that.
    """

    name: str
    level: str
    text: str


@dataclass(frozen=True)
class AdvisedCheck(Check):
    """A check whose advice others may give too. A verdict gives each piece of advice once."""

    advice: str = ""


@dataclass(frozen=True, repr=False)
class Verdict(Tabulated):
    """Whether to believe a model. `verdict["Lag"]` gives the check of that name.

    `"Lag" in verdict` says whether there is one, and a loop gives each `Check`.

    Attributes:
        checks: every `Check`.
    """

    checks: list[Check]

    @classmethod
    def _of(cls, checks: list[Check]) -> "Verdict":
        """Add each piece of advice to the text of the first check that gives it."""
        found = []
        given = {""}
        for check in checks:
            text = check.text
            if isinstance(check, AdvisedCheck) and check.advice not in given:
                text += f" {check.advice}"
                given.add(check.advice)
            found.append(Check(check.name, check.level, text))
        return cls(found)

    @property
    def level(self) -> str:
        """The worst level of any check: "pass", "caution" or "fail"."""
        made = (check.level for check in self.checks if check.level != SKIPPED)
        return max(made, key=list(HEADLINES).index, default="pass")

    @property
    def headline(self) -> str:
        """That level as a sentence."""
        if self.level == "pass" and any(check.level == SKIPPED for check in self.checks):
            return "The model passes every check that could be made."
        return HEADLINES[self.level]

    def __getitem__(self, name: str) -> Check:
        return {check.name: check for check in self.checks}[name]

    def __contains__(self, item: object) -> bool:
        return any(item in (check.name, check) for check in self.checks)

    def __iter__(self) -> Iterator[Check]:
        return iter(self.checks)

    def __len__(self) -> int:
        return len(self.checks)

    def __repr__(self) -> str:
        lines = [wrapped(c.text, f"  {c.level:<8} {c.name:<12}") for c in self.checks]
        return "\n".join([self.headline, *lines])

    def _attributes(self) -> dict[str, Any]:
        return {"level": self.level, "headline": self.headline, "checks": list(map(vars, self))}

    def _table(self) -> Table:
        return Table(("check", "level", self.headline), list(map(astuple, self.checks)))


def level_of(value: float, limits: tuple[float, float]) -> str:
    """The `limits` are the largest value that passes, and the largest that is only a caution."""
    return "pass" if value <= limits[0] else "caution" if value <= limits[1] else "fail"


def wrapped(text: str, start: str = "") -> str:
    """Wrap text to `WIDTH`, after `start` on the first line and indented as far on the others."""
    indent = " " * len(start)
    return textwrap.fill(
        text, WIDTH, initial_indent=start, subsequent_indent=indent, break_on_hyphens=False
    )
