"""The library's messages, for people who use the commands."""

import re

_OPTIONS = {
    r"\b(delay|weights|support|solver|sparse|objective|unassigned)=['\"](\w+)['\"]": r"--\1 \2",
    r"\bmethod=['\"](\w+)['\"]": r"--error-bars \1",
    r"\bweights=None\b": "--weights none",
    r"\bdelay=(?=\d)": "--delay ",
    r"\bn_slow=['\"]?(\w+)['\"]?": r"--n-slow \1",
    r"\bn_slow\b": "--n-slow",
    r"\bcheck_kinetics=False\b": "--no-check-kinetics",
    r"the 'observed' support": "--support observed",
    r"\bstationary_distribution_constraint\b": "--pi",
    r"\bconnectivity_threshold\b": "--connectivity-threshold",
    r"\bmax_iter or tol\b": "--max-iter or --tol",
    r"pass allow_negative=True and give pi": "pass --allow-negative and --pi",
    r"\blagtime\b(?= \d|,| or)": "lag",
    r" as top\.": " as --top.",
    r"look at compare_with_mle": "look at the comparison with the MLE",
    r" Matrix indices are not labels; use populations\(\) and transform\(\)\.": "",
}


def as_options(text: str) -> str:
    """A message of the library, with its parameters named as the commands name them."""
    for pattern, replacement in _OPTIONS.items():
        text = re.sub(pattern, replacement, text)
    return text
