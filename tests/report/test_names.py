"""No name from a user's file makes a figure or a page ill-formed."""

import warnings
from dataclasses import replace
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest

import msm_revfix as mr

ODD = "_$\\frac$ <b>&amp;]]>\x00\x0b\x0c\x1b\x1f\x85\u202e\ufffe\udce9"
LONG = "residue" * 500


def texts(svg):
    return [node.text or "" for node in ElementTree.fromstring(svg).iter() if "text" in node.tag]


@pytest.fixture(scope="module")
def points(dtrajs):
    return np.random.default_rng(0).normal(0, 0.3, (len(dtrajs[0]), 2)) + dtrajs[0][:, None]


@pytest.fixture(scope="module")
def study(points):
    table = pd.DataFrame(points, columns=[ODD, LONG])
    data = mr.Dataset.from_features(table, n_states=8, frame_time=(1, ODD + LONG))
    return mr.run_study(data, 1, n_sets=2, n_samples=0)


def test_every_figure_is_well_formed_and_the_page_keeps_names_as_text(study, tmp_path):
    study.write(tmp_path, title=ODD)
    for path in (tmp_path / "figures").glob("*.svg"):
        assert max(map(len, texts(path.read_bytes()))) < 50
        assert float(ElementTree.parse(path).getroot().get("width")[:-2]) < 700
    assert any(
        t.startswith("_$\\frac$ <b>&amp;]]>?")
        for t in texts((tmp_path / "figures/sets.svg").read_bytes())
    )
    page = (tmp_path / "report.html").read_text("utf-8")
    assert (
        "<b>" not in page and "&lt;b&gt;&amp;amp;" in page and page.replace("\n", "").isprintable()
    )
    assert study._repr_html_().replace("\n", "").isprintable()
    assert study.figures["features"]._repr_png_().startswith(b"\x89PNG")


def test_the_names_of_sets_stay_text(study, tmp_path):
    sets = mr.metastable_sets(study.model, sets={ODD: study.sets[0], LONG: study.sets[1]})
    frames = mr.sample_frames(study.model, study.dataset.dtrajs, sets, 2)
    for result in (sets, frames, mr.transition_paths(study.model, ODD, LONG, sets=sets)):
        mr.save_figure(result, tmp_path / "figure.svg")
        found = texts((tmp_path / "figure.svg").read_bytes())
        assert any("_$\\frac$" in text for text in found) and max(map(len, found)) < 50
        assert result._repr_html_().isprintable() and "<b>" not in result._repr_html_()


def test_another_font_draws_what_the_usual_one_lacks(study, tmp_path):
    unit = "\N{SCRIPT SMALL G}"  # in the STIX fonts that matplotlib ships, but not in DejaVu Sans
    scan = replace(study.timescales, time_unit=unit)
    with warnings.catch_warnings(action="error"):
        mr.save_figure(scan, tmp_path / "figure.png")
    assert (tmp_path / "figure.png").read_bytes().startswith(b"\x89PNG")


def test_a_feature_with_the_name_of_a_column_does_not_replace_it(points, tmp_path):
    np.savetxt(tmp_path / "cv", points, header="committor y")
    data = mr.Dataset.from_features(tmp_path / "cv", n_states=8)
    mr.run_study(data, 1, n_samples=0).write(tmp_path)
    header = (tmp_path / "figures" / "committor.csv").read_text().splitlines()[0]
    assert header == "x: committor,y: y,committor"
