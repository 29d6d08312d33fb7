"""MkDocs hooks that add the pages which are not in docs/.

Those are the API reference, and each file of the repository that the navigation or a page links
to. So a link is written once, as a path in the repository, and works both there and on the site.
"""

import json
import posixpath
import re
from collections import defaultdict
from pathlib import Path

import griffe
from mkdocs.structure.files import File, InclusionLevel
from nbconvert import MarkdownExporter

ROOT = Path(__file__).parents[2]
PACKAGE = "msm_revfix"
# The page of the reference that takes the public names of a subpackage, or of one module.
TOPICS = {
    "workflow": "Datasets and studies",
    "dataset": "Datasets and studies",
    "sections": "Validation",
    "sections.lag_choice": "Datasets and studies",
    "sections.binding": "Analysis",
    "sections.structures": "Analysis",
    "report": "Datasets and studies",
    "msm": "Estimators and models",
    "analysis": "Analysis",
    "validation": "Validation",
    "dataset.biased_runs": "Biased runs",
    "workflow.profile": "Biased runs",
    "likelihood": "Biased runs",
    "msm.tram": "Biased runs",
    "trajectories": "Features and states",
    "io": "Files",
    "nearest": "Matrices",
    "chains": "Matrices",
    "workflow.repair": "Matrices",
    "runtime": "Errors and warnings",
    "msm.fit_warnings": "Errors and warnings",
}
# These open their pages, and the other names follow in alphabetical order.
LEADING = ["Dataset", "run_study", "Study", "RiemannianReversibleMSM", "nearest_reversible"]
_LINK = re.compile(r"(?ms)^```.*?^```|\]\((?!\w+:|#)(?P<path>[^)#\s]+)")
_NAME = re.compile(r"(?ms)^```.*?^```|^#[^\n]*|\[[^]]*\]\(|`(?P<name>[\w.]+)(\([^`]*\))?`")
_OUTPUT = """
{% extends "markdown/index.md.j2" %}
{% block data_png %}
![The figure that the cell draws](data:image/png;base64,{{ output.data["image/png"] | trim }})
{% endblock %}
{% block data_html %}
<div class="cell-output">{{ output.data["text/html"] }}</div>
{% endblock %}
"""

_reference: dict[str, str] = {}  # the text of each of its pages
_public: set[str] = set()
_in_nav: list[str] = []  # the files from outside docs/


def on_config(config):
    _in_nav.clear()
    config.nav = _resolved(config.nav)


def on_files(files, config):
    for uri, text in _reference.items():
        files.append(File.generated(config, uri, content=text))
    waiting = [*_in_nav, *(f"docs/{file.src_uri}" for file in files.documentation_pages())]
    done = {f"docs/{uri}" for uri in _reference}
    for path in waiting:  # which grows with the files that each page links to
        if path in done:
            continue
        done.add(path)
        text, linked = _with_site_links(_markdown(path), path)
        waiting += linked
        if file := files.get_file_from_path(_uri(path)):
            file.content_string = _with_linked_names(text) if path == "docs/api.md" else text
        else:
            level = InclusionLevel.INCLUDED if path in _in_nav else InclusionLevel.NOT_IN_NAV
            files.append(File.generated(config, _uri(path), content=text, inclusion=level))


def _resolved(entry):
    """The navigation, with the pages of the reference and of the files outside docs/."""
    if entry == []:
        return _write_reference()
    if isinstance(entry, list):
        return [_resolved(item) for item in entry]
    if isinstance(entry, dict):
        return {title: _resolved(item) for title, item in entry.items()}
    if entry.startswith("../"):
        _in_nav.append(entry.removeprefix("../"))
        return _uri(_in_nav[-1])
    return entry


def _write_reference():
    """Put each name of `__init__.pyi` on the page of its topic, and return their navigation."""
    package = griffe.load(PACKAGE, search_paths=[ROOT])
    entries = defaultdict(list)
    _public.clear()
    _reference.clear()
    for name in dict.fromkeys([*LEADING, *sorted(package.members, key=str.lower)]):
        member = package.members[name]
        if not member.is_alias or not member.target_path.startswith(f"{PACKAGE}."):
            continue
        _public.add(name)
        _, subpackage, module, *_ = member.target_path.split(".")
        topic = TOPICS.get(f"{subpackage}.{module}") or TOPICS[subpackage]
        options = {
            # A class without Args is a result, whose constructor is not for users.
            "merge_init_into_class": "Args:" in member.docstring.value,
            "inherited_members": not name.endswith("Warning"),
        }
        entries[topic].append(f"::: {PACKAGE}.{name}\n    options: {json.dumps(options)}")
    nav = []
    for topic in filter(entries.get, dict.fromkeys(TOPICS.values())):
        uri = f"reference/{topic.lower().replace(' ', '-')}.md"
        preface = f"The examples assume `import {PACKAGE} as mr` and `import numpy as np`."
        _reference[uri] = "\n\n".join([f"# {topic}", preface, *entries[topic]])
        nav.append({topic: uri})
    return nav


def _uri(path):
    """Where the site has this file of the repository."""
    if path.startswith("docs/"):
        return path.removeprefix("docs/")
    if path == "README.md":
        return "index.md"
    return f"{path}/index.md" if (ROOT / path).is_dir() else f"{path.removesuffix('.md')}.md"


def _markdown(path):
    """A file as a page: Markdown as it is, a notebook with its saved outputs, or a listing."""
    file = ROOT / path
    if file.is_dir():
        names = sorted(item.name for item in file.glob("*.py"))
        return f"# {path}\n\n" + "\n".join(f"- [{name}]({name})" for name in names)
    if file.suffix == ".ipynb":
        return MarkdownExporter(raw_template=_OUTPUT).from_filename(str(file))[0]
    text = file.read_text("utf-8")
    if file.suffix == ".md":
        return text
    return f"# {path}\n\n````{'python' if file.suffix == '.py' else 'text'}\n{text}````\n"


def _with_site_links(text, path):
    """The page with its links leading to the site, and the files outside docs/ that they name."""
    folder, linked = path if (ROOT / path).is_dir() else posixpath.dirname(path), []

    def relink(match):
        if not match["path"]:
            return match[0]
        target = posixpath.normpath(posixpath.join(folder, match["path"]))
        if not (ROOT / target).exists():
            return match[0]  # MkDocs reports it
        if not target.startswith("docs/"):
            linked.append(target)
        return "](" + posixpath.relpath(_uri(target), posixpath.dirname(_uri(path)) or ".")

    return _LINK.sub(relink, text), linked


def _with_linked_names(text):
    """The page with each public name in code leading to its entry in the reference."""

    def link(match):
        is_public = match["name"] and match["name"].split(".")[0] in _public
        return f"[{match[0]}][{PACKAGE}.{match['name']}]" if is_public else match[0]

    return _NAME.sub(link, text)
