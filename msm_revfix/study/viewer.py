"""The structures of the macrostates in py3Dmol, to be turned in a notebook."""

from math import ceil
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np

from msm_revfix.core.messages import InputError
from msm_revfix.core.printing import printable
from msm_revfix.kinetics.sections.molecule import Molecule
from msm_revfix.md.structure_files import write_models
from msm_revfix.report.axes import macrostate_colour

# So many square panels of this side fit across a notebook.
_ACROSS = 3
_PIXELS = 320
# A molecule of up to so many residues is drawn bond by bond, as a cartoon would show little of it.
_SMALL = 12


def viewer(molecule: Molecule) -> Any:
    """A panel for each macrostate, with its superposed structures and its marked residues."""
    from matplotlib.colors import to_hex

    if not molecule.applies() or molecule.ensemble is None:
        raise InputError("This study has no structures: it needs MD files, and macrostates.")
    try:
        import py3Dmol
    except ImportError as error:
        raise ImportError('The viewer needs py3Dmol: pip install "msm-revfix[view]"') from error
    models, owners = molecule.ensemble
    numbers = np.unique(owners).tolist()
    n_rows = ceil(len(numbers) / _ACROSS)
    n_columns = min(len(numbers), _ACROSS)
    view = py3Dmol.view(
        viewergrid=(n_rows, n_columns), height=_PIXELS * n_rows, width=_PIXELS * n_columns
    )
    style = "stick" if models.n_residues <= _SMALL else "cartoon"
    for place, k in enumerate(numbers):
        panel = {"viewer": divmod(place, n_columns)}
        colour = to_hex(macrostate_colour(k))
        with TemporaryDirectory() as folder:
            path = Path(folder, "set.pdb")
            write_models(path, models[owners == k])
            view.addModels(path.read_text("ascii"), "pdb", **panel)
        view.setStyle({style: {"color": "lightgrey", "radius": 0.08, "thickness": 0.1}}, **panel)
        focus = {"model": 0}
        if style == "cartoon":  # ligands are sticks, and a distant one must not shrink the view
            focus["hetflag"] = False
            view.addStyle({"hetflag": True}, {"stick": {"color": "black", "radius": 0.15}}, **panel)
        for residue in map(models.topology.residue, molecule.marks(k)):
            marked = {"model": 0, "chain": residue.chain.chain_id, "resi": residue.resSeq}
            view.addStyle(marked, {"stick": {"color": colour, "radius": 0.3}}, **panel)
        label = {"useScreen": True, "position": dict.fromkeys("xyz", 4), "backgroundColor": colour}
        view.addLabel(printable(molecule.names[k]), label, **panel)
        view.zoomTo(focus, **panel)
    return view
