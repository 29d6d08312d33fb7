"""Which pictures a report has."""

from collections.abc import Iterator

import numpy as np

from msm_revfix.report.check_charts import ck_picture, scan_picture
from msm_revfix.report.figures import Picture
from msm_revfix.report.findings import Findings
from msm_revfix.report.maps import Maps
from msm_revfix.report.set_charts import pathways_picture, set_pictures
from msm_revfix.report.state_charts import StateCharts


def pictures(findings: Findings) -> Iterator[Picture]:
    study, clustered, states = findings.study, findings.origin.clustered, StateCharts(findings)
    plane = clustered and clustered.plane
    yield states.energies()
    if plane and np.isin(plane.labels, findings.chain.labels).any():
        yield from Maps(findings, plane).pictures()
    else:
        yield from states.in_place_of_maps()
    if study.sets is not None and len(study.sets) > 1:
        yield from set_pictures(findings, study.sets)
    if findings.paths is not None:
        yield pathways_picture(findings.paths, study.sets.names if study.sets else [])
    if np.any(np.isfinite(study.scan.timescales) & (study.scan.timescales > 0)):
        yield scan_picture(study.scan)
    if study.ck_test is not None:
        yield ck_picture(study.ck_test)
