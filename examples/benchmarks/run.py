"""Run the benchmarks, print their tables, and write them into the docs.

python examples/benchmarks/run.py --alanine A --lysozyme B   # all of them
python examples/benchmarks/run.py mle coverage               # only these
python examples/benchmarks/run.py --quick                    # small sizes; writes nothing
"""

import argparse
import re
import warnings
from pathlib import Path

import accuracy
import adaptive
import barrier
import biased_accuracy
import biased_speed
import binding
import command
import contacts
import delay_scale
import flip
import intervals
import kinetics
import likelihood
import measure
import memory
import molecules
import observables
import scale
import solvated
import speed
import states
import verdicts

import msm_revfix

DOCS = Path(__file__).parents[2] / "docs"
# Each yields (name, table). The table replaces what the docs hold between that name's markers,
# if they have any.
BENCHMARKS = {
    "molecules": molecules.known_truth,
    "real-molecules": molecules.real_molecules,
    "delay": kinetics.hidden_states,
    "delay-markov": kinetics.markov_chain,
    "delay-peers": kinetics.peers,
    "delay-scale": delay_scale.delay_at_scale,
    "verdicts": verdicts.calibration,
    "states": states.blind,
    "ivac": states.against_tica,
    "coverage-delay": intervals.coverage_with_delay,
    "delay-alanine": kinetics.alanine,
    "campaigns": adaptive.reading,
    "policies": adaptive.policies,
    "promises": adaptive.promises,
    "next-speed": adaptive.speed,
    "flip-plain": flip.plain,
    "flip-rates": flip.rates,
    "observables": observables.curves,
    "experiment": observables.against_amm,
    "halves": observables.halves,
    "binding": binding.against_exact,
    "barrier": barrier.against_exact,
    "partial-windows": barrier.partial_windows,
    "mbar-or-tram": biased_accuracy.mbar_or_tram,
    "tram": biased_speed.tram_against_deeptime,
    "profile": biased_speed.profile_against_pymbar,
    "accuracy": accuracy.study,
    "mle": speed.against_mle,
    "likelihood": likelihood.against_deeptime,
    "command": command.whole_command,
    "solvated": solvated.against_script,
    "error-bars": intervals.cost,
    "coverage": intervals.coverage,
    "scale": scale.scale,
    "contacts": contacts.contacts,
    "files": memory.many_files,
    "qp": speed.against_qp,
    "plain": speed.against_plain,
    "counting": speed.counting,
    "classes": speed.many_classes,
    "start": speed.cold_start,
    "stream": memory.long_simulation,
}
# The option that names the data without which a table is printed, but not written.
NEEDS = dict.fromkeys(("delay-alanine", "mle", "command", "error-bars"), "alanine")
NEEDS |= dict.fromkeys(("tram", "profile"), "lysozyme")


def write(name, table):
    between = re.compile(rf"(?<=<!-- {name} -->\n).*?(?=<!-- end -->)", re.S)
    for page in DOCS.rglob("*.md"):
        text, found = between.subn(lambda _: f"{table}\n", page.read_text("utf-8"), count=1)
        if found:
            page.write_text(text, "utf-8")


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("names", nargs="*", help=f"any of: {', '.join(BENCHMARKS)}")
    parser.add_argument("--quick", action="store_true")
    parser.add_argument(
        "--alanine",
        type=Path,
        help="a folder with MSMBuilder's alanine dipeptide; without it, the tables that need it "
        "use the short run in examples/data and are not written",
    )
    parser.add_argument(
        "--lysozyme",
        type=Path,
        help="the folder examples/umbrella-sampling-fes/data of pymbar's repository; without it, "
        "the tables that need it lack those rows and are not written",
    )
    parser.add_argument(
        "--repositories",
        type=Path,
        help="a folder with the clones that docs/theory/molecules.md lists; without it, the tables "
        "of molecules are left out",
    )
    options = parser.parse_args()
    if unknown := set(options.names) - set(BENCHMARKS):
        parser.error(f"there is no benchmark {unknown.pop()!r}")
    if options.alanine and not all(any(options.alanine.glob(p)) for p in ("*.pdb", "*.dcd")):
        parser.error(f"{options.alanine} must hold a .pdb file and .dcd files")
    measure.ISOLATE = not options.quick
    warnings.simplefilter("ignore", msm_revfix.KineticsWarning)
    warnings.simplefilter("ignore", msm_revfix.DroppedStatesWarning)
    for chosen in options.names or BENCHMARKS:
        for name, table in BENCHMARKS[chosen](options):
            print(f"{name}\n\n{table}\n", flush=True)
            if not options.quick and (chosen not in NEEDS or getattr(options, NEEDS[chosen])):
                write(name, table)


if __name__ == "__main__":
    main()
