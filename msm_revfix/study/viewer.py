"""The structures of the sets in py3Dmol, to be turned in a notebook."""

from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np

from msm_revfix.core.messages import InputError
from msm_revfix.kinetics.sections.molecule import Molecule
from msm_revfix.md.structure_files import write_models
from msm_revfix.report.axes import set_colour

_ACROSS, _PIXELS = 3, 320
_SMALL = 12  # residues, up to which every bond is drawn


def viewer(molecule: Molecule) -> Any:
    from matplotlib.colors import to_hex

    if not molecule.applies() or molecule.ensemble is None:
        raise InputError("This study has no structures: it needs MD files, and metastable sets.")
    try:
        import py3Dmol
    except ImportError as error:
        raise ImportError('The viewer needs py3Dmol: pip install "msm-revfix[view]"') from error
    models, owners = molecule.ensemble
    numbers = np.unique(owners).tolist()
    grid = -(-len(numbers) // _ACROSS), min(len(numbers), _ACROSS)
    view = py3Dmol.view(viewergrid=grid, height=_PIXELS * grid[0], width=_PIXELS * grid[1])
    style = "stick" if models.n_residues <= _SMALL else "cartoon"
    for place, k in enumerate(numbers):
        panel, colour = {"viewer": divmod(place, grid[1])}, to_hex(set_colour(k))
        with TemporaryDirectory() as folder:
            write_models(path := Path(folder) / "set.pdb", models[owners == k])
            view.addModels(path.read_text("ascii"), "pdb", **panel)
        view.setStyle({style: {"color": "lightgrey", "radius": 0.08, "thickness": 0.1}}, **panel)
        if style == "cartoon":
            view.addStyle({"hetflag": True}, {"stick": {"color": "black", "radius": 0.15}}, **panel)
        for residue in map(models.topology.residue, molecule.marks(k)):
            marked = {"model": 0, "chain": residue.chain.chain_id, "resi": residue.resSeq}
            view.addStyle(marked, {"stick": {"color": colour, "radius": 0.3}}, **panel)
        label = {"useScreen": True, "position": dict.fromkeys("xyz", 4), "backgroundColor": colour}
        view.addLabel(f"set {k}", label, **panel)
        view.zoomTo({"model": 0} | ({"hetflag": False} if style == "cartoon" else {}), **panel)
    return view
