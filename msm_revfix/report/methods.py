"""The methods of a study as a paragraph for a paper, with the references that it cites."""

import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass

from msm_revfix.core.printing import Table, printable
from msm_revfix.report.verdict import Verdict

# What Markdown would read as markup. An underscore within a word and a spaced "<" are safe.
_MARKUP = re.compile(r"[\\`*\[\]|~$]|<(?=[A-Za-z/!?])|&(?=#?\w+;)|(?<![^\W_])_|_(?![^\W_])")
# The standard account of how Markov state models are estimated and tested.
PRINZ = "J.-H. Prinz et al., J. Chem. Phys. 134, 174105 (2011)."
# What the checks are about, for a reader who does not know their names.
_SUBJECTS = {
    "Optimum": "the optimality of the fit",
    "Kinetics": "the agreement with the maximum-likelihood timescales",
    "States": "the resolution of the states",
    "Lag": "the convergence with the lag",
    "Prediction": "the Chapman-Kolmogorov test",
    "Sampling": "the width of the intervals",
    "Passage": "the agreement with directly counted passages",
    "Coverage": "the share of the frames in the model",
    "Input": "the consistency of the input",
}
_OUTCOMES = {"pass": "passed", "caution": "raised a caution", "fail": "failed"}


@dataclass(frozen=True)
class Statement:
    """One sentence without its full stop, and what it cites. They are sorted by `place`."""

    place: int
    text: str
    references: Sequence[str] = ()


@dataclass(frozen=True)
class Methods:
    """The sentences, each with the numbers of its citations, and the references in their order."""

    sentences: list[tuple[str, list[int]]]
    references: list[str]

    @classmethod
    def of(cls, statements: Iterable[Statement]) -> "Methods":
        numbers: dict[str, int] = {}
        sentences = [
            (own.text, [numbers.setdefault(text, len(numbers) + 1) for text in own.references])
            for own in sorted(statements, key=lambda own: own.place)
        ]
        return cls(sentences, [f"{number}. {text}" for text, number in numbers.items()])

    def paragraph(self, shown: Callable[[str], str] = str) -> str:
        """All the sentences, each passed through `shown`, with their citations in brackets."""
        return " ".join(
            f"{shown(text)} {cited}." if cited else f"{shown(text)}."
            for text, cited in self.sentences
        )

    def markdown(self, versions: dict[str, str], inputs: Table, call: str) -> str:
        """The text of methods.md."""
        rows = [inputs.header, ["---"] * len(inputs.header), *inputs.cells]
        fence = "`" * max([3, *(len(run) + 1 for run in re.findall("`+", call))])
        blocks = [
            "# Methods",
            self.paragraph(_escaped),
            "## References",
            "\n".join(self.references),
            "## Versions",
            ", ".join(f"{name} {number}" for name, number in versions.items()),
            "## Inputs",
            "\n".join(f"| {' | '.join(map(_escaped, row))} |" for row in rows),
            *inputs.notes,
            "## To repeat the study",
            f"{fence}\n{call}\n{fence}",
        ]
        return "\n\n".join(blocks) + "\n"


def outcome_of(verdict: Verdict) -> Statement:
    """Which checks the model passed, and which it did not."""
    found = []
    for level, outcome in _OUTCOMES.items():
        names = [check.name for check in verdict if check.level == level]
        subjects = [_SUBJECTS.get(name, f"the {name} check") for name in names]
        if subjects:
            found.append(f"{in_a_row(subjects)} {outcome}")
    return Statement(100, f"Of the automatic checks, {'; '.join(found)}")


def in_a_row(words: list[str]) -> str:
    """Such as "a, b and c"."""
    return " and ".join(filter(None, [", ".join(words[:-1]), words[-1]]))


def _escaped(text: str) -> str:
    return _MARKUP.sub(lambda found: f"\\{found[0]}", printable(text))
