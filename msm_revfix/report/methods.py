"""The methods of a study as a paragraph for a paper, with the references that it cites."""

import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path

from msm_revfix.core.printing import Table, printable
from msm_revfix.report.blocks import Folded, Note, Part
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
_LAST_HEADING = "## To repeat the study"
_OUTCOMES = {"pass": "passed", "caution": "raised a caution", "fail": "failed"}


@dataclass(frozen=True)
class Statement:
    """One sentence without its full stop, and what it cites. They are sorted by `place`."""

    place: int
    text: str
    references: Sequence[str] = ()


@dataclass(frozen=True)
class Methods:
    """What methods.md says.

    Attributes:
        sentences: each with the numbers of its citations.
        references: in their order.
        inputs: the fingerprints of the data.
        call: the command or the code that repeats the work.
    """

    sentences: list[tuple[str, list[int]]]
    references: list[str]
    inputs: Table
    call: str

    @classmethod
    def of(cls, statements: Iterable[Statement], inputs: Table, call: str) -> "Methods":
        numbers: dict[str, int] = {}
        sentences = [
            (own.text, [numbers.setdefault(text, len(numbers) + 1) for text in own.references])
            for own in sorted(statements, key=lambda own: own.place)
        ]
        references = [f"{number}. {text}" for text, number in numbers.items()]
        return cls(sentences, references, inputs, call)

    def paragraph(self, shown: Callable[[str], str] = str) -> str:
        """All the sentences, each passed through `shown`, with their citations in brackets."""
        return " ".join(
            f"{shown(text)} {cited}." if cited else f"{shown(text)}."
            for text, cited in self.sentences
        )

    def part(self) -> Part:
        """The last part of a page, which the call and the versions follow."""
        references = Folded("The references", list(map(Note, self.references)))
        inputs = Folded("The fingerprints of the inputs", [self.inputs])
        return Part(130, "Methods", [self.paragraph(), references, inputs])

    def markdown(self, versions: dict[str, str]) -> str:
        """The text of methods.md."""
        inputs, call = self.inputs, self.call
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
            _LAST_HEADING,
            f"{fence}\n{call}\n{fence}",
        ]
        return "\n\n".join(blocks) + "\n"


def file_name_in(folder: Path) -> str:
    """methods.md, unless the user has a file of their own by that name."""
    path = folder / "methods.md"
    is_taken = path.is_file() and _LAST_HEADING.encode() not in path.read_bytes()
    return "msm-revfix-methods.md" if is_taken else path.name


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
