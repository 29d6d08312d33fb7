import csv
from itertools import combinations
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pytest
from matplotlib.text import Text

import msm_revfix as mr


@pytest.fixture(scope="module", params=[2, 10])
def drawn(request, tmp_path_factory, md_files, top):
    """The folder of a study, and the figure behind each of its pictures."""
    data = mr.Dataset.from_md(md_files, top, n_states=30, frame_time="0.37ns")
    study = mr.run_study(data, 2, n_samples=5, n_sets=request.param)
    study.write(folder := tmp_path_factory.mktemp("report"))
    return folder, dict(study.figures)


def columns(path):
    header, *rows = csv.reader(Path(path).read_text().splitlines())
    return dict(zip(header, np.array(rows).T, strict=True))


def test_every_figure_is_a_file_with_its_numbers(drawn):
    folder, figures = drawn
    names = "free-energy sets states eigenvector-1 committor network pathways populations features"
    assert {*names.split(), "passage-times", "timescales", "chapman-kolmogorov"} <= set(figures)
    assert (folder / "report.html").read_text("utf-8").count("data:image/svg") == len(figures)
    for name in figures:
        assert ElementTree.parse(folder / "figures" / f"{name}.svg").getroot().tag.endswith("svg")
        assert len(columns(folder / "figures" / f"{name}.csv")) >= 2
    times = columns(folder / "figures/passage-times.csv")
    ends = [f"core:{times[k][0]}" for k in ("from set", "to set")]
    between = mr.load_results(folder).paths(*ends, n_samples=0)
    found = [float(times[key][0]) for key in ("95% low", "passage time (ns)", "95% high")]
    assert found[1] == pytest.approx(between.mfpt) and found[0] < found[2]


def test_no_label_overlaps_another_or_leaves_its_figure(drawn, monkeypatch):
    for name, figure in drawn[1].items():
        shown = []
        monkeypatch.setattr(Text, "draw", lambda text, renderer, shown=shown: shown.append(text))
        figure.draw_without_rendering()
        texts = [text for text in shown if text.get_visible() and text.get_text()]
        boxes = [(text.get_text(), text.get_window_extent()) for text in texts]
        pairs = combinations(boxes, 2)
        assert [(name, a[0], b[0]) for a, b in pairs if a[1].overlaps(b[1])] == []
        corners = [(text, corner) for text, box in boxes for corner in box.get_points()]
        assert [(name, text) for text, at in corners if not figure.bbox.contains(*at)] == []
