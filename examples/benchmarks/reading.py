"""From files to labels, which is all that `fit` does before the model, beside the first release."""

import tempfile
from functools import partial
from pathlib import Path

import numpy as np
from measure import beside, duration, in_new_process, table, timed
from released import in_release

DATA = Path(__file__).parents[1] / "data"


def _labels(arguments, budget):
    from threadpoolctl import threadpool_limits

    from msm_revfix.cli.fit import fit
    from msm_revfix.cli.inputs import read_data

    options = fit.make_context("fit", [*arguments, "--lag", "5", "--out", "unused"]).params
    with threadpool_limits(1):
        seconds, data = timed(partial(read_data, options, 5, None, False), budget=budget)
    return seconds, np.concatenate(data.dtrajs.arrays)


def _state_files(folder, n_frames):
    labels = np.cumsum(np.random.default_rng(0).integers(-9, 10, n_frames)) % 2500
    np.save(f"{folder}/a.npy", labels)
    np.savetxt(f"{folder}/a.txt", labels, "%d")
    np.savetxt(f"{folder}/a.xvg", np.c_[np.arange(n_frames) / 5, labels], "%12.3f %8d")
    yield f"{n_frames:,} labels, .npy", [f"{folder}/a.npy"]
    yield f"{n_frames:,} labels, text", [f"{folder}/a.txt"]
    yield f"{n_frames:,} labels, .xvg", [f"{folder}/a.xvg", "--column", "2"]


def _md_files(options):
    folder, pattern = (options.alanine, "*.dcd") if options.alanine else (DATA, "*.xtc")
    files = [str(path.resolve()) for path in sorted(folder.glob(pattern))]
    arguments = [*files, "--top", str(next(folder.glob("*.pdb")).resolve())]
    for choice in ("--states 100", "--states 500", "--features distances --tica 4"):
        yield f"alanine, `{choice}`", arguments + choice.split()


def before_the_fit(options):
    rows, budget = [], 0.01 if options.quick else 2
    with tempfile.TemporaryDirectory() as folder:
        cases = [*_state_files(folder, 1000 if options.quick else 2_000_000), *_md_files(options)]
        for name, arguments in cases[1:2] if options.quick else cases:
            peer, expected = in_release(_labels, arguments, budget)
            seconds, labels = in_new_process(_labels, arguments, budget)
            same = f"{np.mean(labels == expected):.3%}"
            rows.append([name, duration(peer), beside(seconds, peer), same])
    yield "reading", table(["input", "first release", "now", "same labels"], rows)
