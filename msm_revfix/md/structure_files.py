"""Writing structures as PDB files, and as mmCIF where PDB's fixed columns cannot hold them.

mdtraj's writers are not used: they cut chain names, wrap residue numbers, and drop insertion codes.
gemmi's hold all models in memory at once, which for mmCIF takes ten times as much as streaming.
"""

import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import count, cycle, groupby, product, takewhile
from pathlib import Path
from string import ascii_letters, ascii_uppercase, digits
from textwrap import wrap
from typing import Any

import numpy as np

from msm_revfix.core.streams import is_path
from msm_revfix.md.opening import ending, plain_file
from msm_revfix.md.residues import is_amino_acid

# The codes that tell apart neighbouring residues of one number, in the order of their use.
INSERTION_CODES = ("", *ascii_uppercase)
# The chain names that fit PDB's one column.
_CHAIN_LETTERS = ascii_letters.swapcase() + digits
# The residues whose bonds every reader knows, and which so need no CONECT records.
_STANDARD = re.compile(
    "ALA|ARG|ASN|ASP|CYS|GLN|GLU|GLY|HIS|ILE|LEU|LYS|MET|PHE|PRO|SER|THR|TRP|TYR|VAL|D?[ACGTU]|HOH"
)
# The fields of an atom and of the box in an mmCIF file, in the order in which they are written.
_ATOM_SITE = (
    "group_PDB type_symbol label_atom_id label_alt_id label_comp_id label_asym_id label_entity_id "
    "label_seq_id pdbx_PDB_ins_code auth_seq_id auth_comp_id auth_asym_id auth_atom_id occupancy "
    "B_iso_or_equiv id Cartn_x Cartn_y Cartn_z pdbx_PDB_model_num"
)
_CELL = "length_a length_b length_c angle_alpha angle_beta angle_gamma"
# The range in ångström that PDB's eight columns hold with three decimals.
_LEAST_COORDINATE = -999.999
_MOST_COORDINATE = 9999.999

# For a chain's name and a residue number, the insertion codes of the residues that have them.
Codes = dict[tuple[str, str], list[str]]


def chain_names() -> Iterator[str]:
    """A to Z, a to z and 0 to 9, which PDB can hold, and then AA, AB and so on."""
    yield from _CHAIN_LETTERS
    for length in count(2):
        yield from map("".join, product(ascii_uppercase, repeat=length))


def is_polymer(chain: Any) -> bool:
    """Whether a chain is a peptide or a nucleic acid. It is assumed to hold nothing else."""
    return chain.n_residues > 1 and any(
        is_amino_acid(residue) or any(atom.name in ("O3'", "BB1") for atom in residue.atoms)
        for residue in chain.residues
    )


def insertion_codes(top: Any) -> Codes:
    """The insertion codes of a topology that is a PDB file, as mdtraj drops them."""
    if not is_path(top) or ending(top) not in (".pdb", ".ent") or not Path(top).is_file():
        return {}
    found = {}
    with plain_file(top) as plain, open(plain, encoding="ascii", errors="replace") as file:
        first_model = takewhile(lambda line: not line.startswith("ENDMDL"), file)
        atoms = (line for line in first_model if line.startswith(("ATOM  ", "HETATM")))
        for place, lines in groupby(atoms, lambda line: line[21:26]):  # the chain and the number
            codes = [code for code, _ in groupby(line[26:27].strip() for line in lines)]
            if "".join(codes).isalpha():
                found[place[0].strip(), place[1:].strip()] = codes
    return found


def write_models(
    path: Any, models: Any, remarks: Sequence[str] | None = None, codes: Codes | None = None
) -> Path:
    """Write the frames of an mdtraj trajectory as the models of a PDB file.

    If that loses a name, a number or a digit, an mmCIF file beside it holds them all. Returns the
    file that loses nothing.
    """
    path = Path(path)
    residues = _residues(models.topology, codes or {})
    lines = [_ascii(line) for remark in remarks or () for line in remark.splitlines()]
    letters = _chain_letters([residue.chain for residue in residues])
    whole = path
    exceeded = _beyond_pdb(models, residues)
    if exceeded:
        whole = path.with_suffix(".cif")
        _write(whole, _cif_text(whole.stem, models, residues, lines))
        lines.append(f"PDB CANNOT HOLD THE {', '.join(exceeded)}. SEE {_ascii(whole.name)}")
        if len(letters) <= len(_CHAIN_LETTERS):
            lines += [f"CHAIN {new} IS {old}" for old, new in letters.items() if new != old]
    _write(path, _pdb_text(models, residues, letters, lines))
    return whole


@dataclass(frozen=True)
class _Residue:
    """An mdtraj residue, with what a file says of it."""

    source: Any
    name: str
    chain: str
    code: str
    in_polymer: bool

    @property
    def record(self) -> str:
        return "ATOM" if self.in_polymer else "HETATM"


def _residues(topology: Any, known: Codes) -> list[_Residue]:
    """The residues to write. Without known codes, neighbours of one number become 82, 82A, 82B."""
    found = []
    for chain in topology.chains:
        name = _ascii(chain.chain_id)
        in_polymer = is_polymer(chain)
        for number, run in groupby(chain.residues, lambda residue: str(residue.resSeq)):
            alike = list(run)
            given = known.get((name, number)) or known.get(("", number), [])
            codes = given if len(given) == len(alike) else INSERTION_CODES
            for residue, code in zip(alike, cycle(codes)):
                found.append(_Residue(residue, _ascii(residue.name), name, code, in_polymer))
    return found


def _ascii(text: str) -> str:
    return text.encode("ascii", "backslashreplace").decode()


def _symbol(atom: Any) -> str:
    """X stands for an unknown element, such as that of a bead or a virtual site."""
    return atom.element.symbol.upper() if atom.element.atomic_number else "X"


def _write(path: Path, text: Iterator[str]) -> None:
    with open(path, "w", encoding="ascii", newline="\n") as file:
        file.writelines(text)


def _beyond_pdb(models: Any, residues: list[_Residue]) -> list[str]:
    """The kinds of things in these models that do not fit PDB's columns."""
    topology = models.topology
    xyz = models.xyz
    fits = {
        "CHAIN NAMES": all(len(r.chain) == 1 for r in residues),
        "RESIDUE NAMES": all(len(r.name) <= 3 for r in residues),
        "RESIDUE NUMBERS": all(-999 <= r.source.resSeq <= 9999 for r in residues),
        "ATOM NAMES": all(len(_ascii(atom.name)) <= 4 for atom in topology.atoms),
        "ATOM NUMBERS": topology.n_atoms + len(_chain_ends(residues)) <= 99_999,
        "MODEL NUMBERS": len(models) <= 9999,
        "COORDINATES": 10 * xyz.min() > _LEAST_COORDINATE and 10 * xyz.max() < _MOST_COORDINATE,
    }
    return [what for what, is_held in fits.items() if not is_held]


def _chain_letters(names: list[str]) -> dict[str, str]:
    """A letter for each chain: its own if it has one, and else one that no other chain has."""
    distinct = dict.fromkeys(names)
    spare = cycle([c for c in _CHAIN_LETTERS if c not in distinct] or _CHAIN_LETTERS)
    return {name: name if len(name) == 1 else next(spare) for name in distinct}


def _chain_ends(residues: list[_Residue]) -> set[int]:
    """The residues that a TER record follows."""
    return set({r.chain: k for k, r in enumerate(residues) if r.in_polymer}.values())


def _pdb_text(
    models: Any, residues: list[_Residue], letters: dict[str, str], remarks: list[str]
) -> Iterator[str]:
    for remark in remarks:
        yield from (f"REMARK   1 {line}\n" for line in wrap(remark, 69, break_on_hyphens=False))
    if models.unitcell_lengths is not None:
        yield cryst1_record(models.unitcell_lengths[0], models.unitcell_angles[0])
    before, after, serials = _pdb_columns(residues, letters)
    for number, xyz in enumerate(models.xyz, 1):
        yield f"MODEL {number:8}\n"
        positions = 10 * xyz.astype(float)
        decimals = next((d for d in (3, 2, 1) if _fit_eight_columns(positions, d)), 0)
        form = "%s" + f"%8.{decimals}f" * 3 + "%s"
        yield from map(form.__mod__, zip(before, *positions.T.tolist(), after, strict=True))
        yield "ENDMDL\n"
    yield from _conect_records(models.topology, serials)
    yield "END\n"


def cryst1_record(lengths: np.ndarray, angles: np.ndarray) -> str:
    """The PDB record of a box that is given in nm and degrees."""
    form = "CRYST1{:9.3f}{:9.3f}{:9.3f}{:7.2f}{:7.2f}{:7.2f} P 1           1\n"
    return form.format(*10 * lengths, *angles)


def _fit_eight_columns(values: np.ndarray, decimals: int) -> bool:
    return all(len(f"{value:.{decimals}f}") <= 8 for value in (values.min(), values.max()))


def _pdb_columns(
    residues: list[_Residue], letters: dict[str, str]
) -> tuple[list[str], list[str], list[str]]:
    """For each atom: the text before its coordinates, the text after them, and its serial."""
    before, after, serials = [], [], []
    numbers = map(_serial, count(1))
    ends = _chain_ends(residues)
    for k, residue in enumerate(residues):
        number = _hybrid_36(int(residue.source.resSeq), 4)
        place = f"{residue.name[:3]:>3} {letters[residue.chain]}{number}{residue.code:1}"
        segment = _ascii(residue.source.segment_id or "")[:4]
        for atom in residue.source.atoms:
            name = _ascii(atom.name)[:4]
            symbol = _symbol(atom)
            if len(name) < 4 and len(symbol) == 1:  # the element's symbol ends in the second column
                name = " " + name
            serials.append(next(numbers))
            before.append(f"{residue.record:6}{serials[-1]} {name:4} {place}   ")
            after.append(f"  1.00  0.00      {segment:4}{symbol:>2}  \n")
        if k in ends:
            after[-1] += f"TER   {next(numbers)}      {place}\n"
    return before, after, serials


def _serial(number: int) -> str:
    """An atom's number. Past 99,999 it is hexadecimal from A0000, as OpenMM and mdtraj read it."""
    return f"{number:5}" if number < 100_000 else f"{(number - 100_000) % 0x60000 + 0xA0000:5X}"


def _hybrid_36(number: int, width: int) -> str:
    """The usual way past the last decimal number that fits: 9999 is followed by A000."""
    if -(10 ** (width - 1)) < number < 10**width:
        return f"{number:{width}}"
    block = 36 ** (width - 1)
    return np.base_repr((number - 10**width) % (26 * block) + 10 * block, 36)


def _conect_records(topology: Any, serials: list[str]) -> Iterator[str]:
    """The bonds that a reader cannot tell from the names: disulfides, and those of ligands."""
    partners = defaultdict(list)
    for first, second in topology.bonds:
        is_standard = all(_STANDARD.fullmatch(atom.residue.name) for atom in (first, second))
        if not is_standard or first.name == second.name == "SG":
            partners[first.index].append(serials[second.index])
            partners[second.index].append(serials[first.index])
    for atom, bonded in sorted(partners.items()):
        for k in range(0, len(bonded), 4):
            yield f"CONECT{serials[atom]}{''.join(bonded[k : k + 4])}\n"


def _cif_text(
    title: str, models: Any, residues: list[_Residue], remarks: list[str]
) -> Iterator[str]:
    yield f"data_{re.sub(r'[^!-~]', '_', title)}\n"
    yield from (f"# {remark}\n" for remark in remarks)
    if models.unitcell_lengths is not None:
        box = *(10 * models.unitcell_lengths[0]), *models.unitcell_angles[0]
        yield from (f"_cell.{item} {x:.4f}\n" for item, x in zip(_CELL.split(), box, strict=True))
    yield "loop_\n"
    yield from (f"_atom_site.{field}\n" for field in _ATOM_SITE.split())
    starts = list(_cif_columns(residues))
    for number, xyz in enumerate(models.xyz):
        serials = range(number * len(starts) + 1, (number + 1) * len(starts) + 1)
        rows = zip(starts, serials, *(10 * xyz.astype(float)).T.tolist(), strict=True)
        yield from map(f"%s %d %.3f %.3f %.3f {number + 1}\n".__mod__, rows)
    yield "#\n"


def _cif_columns(residues: list[_Residue]) -> Iterator[str]:
    """For each atom, the fields that all models share. The user's are those that begin auth_."""
    chains = groupby(residues, lambda residue: (residue.chain, residue.in_polymer))
    labels = chain_names()
    for entity, (_, chain) in enumerate(chains, 1):
        label = next(labels)
        for position, r in enumerate(chain, 1):
            place = (
                f"{_quoted(r.name)} {label} {entity} {position if r.in_polymer else '.'} "
                f"{r.code or '?'} {r.source.resSeq} {_quoted(r.name)} {_quoted(r.chain)}"
            )
            for atom in r.source.atoms:
                name = _quoted(_ascii(atom.name))
                yield f"{r.record} {_symbol(atom)} {name} . {place} {name} 1 0"


def _quoted(text: str) -> str:
    if re.fullmatch(r"[A-Za-z0-9][A-Za-z0-9+*-]*", text):
        return text
    return f"'{text}'" if '"' in text else f'"{text}"'
