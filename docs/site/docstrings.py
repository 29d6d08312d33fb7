"""A Griffe extension that fits our docstrings to the API reference, and checks their arguments."""

import logging
import re

import griffe

log = logging.getLogger("mkdocs.docstrings")  # whose warnings fail a strict build


class OurDocstrings(griffe.Extension):
    def on_instance(self, *, obj: griffe.Object, **_: object) -> None:
        """Griffe shows a doctest as code only under "Examples:", and our heading is "Example:"."""
        if obj.docstring:
            obj.docstring.value = re.sub(r"(?m)^Example:$", "Examples:", obj.docstring.value)

    def on_function(self, *, func: griffe.Function, **_: object) -> None:
        """Griffe's own check of Args would refuse a line for two, such as "source, target:"."""
        owner = func.parent if func.name == "__init__" else func
        if not owner.docstring or any(p.kind.name == "var_keyword" for p in func.parameters):
            return
        section = re.search(r"(?m)^Args:\n((?: .*\n?)+)", owner.docstring.value)
        for names in re.findall(r"(?m)^    ([\w*][\w*, ]*):", section[1] if section else ""):
            for name in names.split(", "):
                if name not in func.parameters:
                    log.warning("%s describes %s, which is not an argument.", owner.path, name)
