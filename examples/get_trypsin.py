"""Fetch 50 runs of trypsin with benzamidine (125 MB), from PyEMMA's notebooks on GitHub.

python examples/get_trypsin.py trypsin
python examples/get_trypsin.py trypsin --from LOCAL-COPY

The data are not ours: see github.com/markovmodel/PyEMMA_IPython for their authors and terms.
"""

import argparse
import shutil
from pathlib import Path
from urllib.request import urlopen

URL = (
    "https://raw.githubusercontent.com/markovmodel/PyEMMA_IPython/"
    "7f8e6de9ba6030cd258a8ece4f6eda6b366e2cae/applications/trypsin_benzamidine_hmm/data"
)
RUNS = [*(f"a{k}" for k in range(1, 31)), *(f"b{k}" for k in range(1, 21))]
FILES = ["tryp_ben_protein.pdb", *(f"{run}-dyna-200ns.xtc" for run in RUNS)]


def fetch(folder, source):
    """A file gets its name only once it is whole, so a second call can finish the work."""
    folder.mkdir(parents=True, exist_ok=True)
    for name in (name for name in FILES if not (folder / name).exists()):
        part = folder / f"{name}.part"
        with urlopen(f"{source}/{name}", timeout=60) as given, open(part, "wb") as file:
            shutil.copyfileobj(given, file)
            if file.tell() < int(given.headers.get("Content-Length", 0)):
                raise OSError(f"{name} arrived cut short")
        part.replace(folder / name)


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("folder", type=Path, help="where the files go")
    parser.add_argument("--from", dest="copy", type=Path, help="a folder that already has them")
    options = parser.parse_args()
    try:
        fetch(options.folder, options.copy.resolve().as_uri() if options.copy else URL)
    except OSError as error:
        parser.exit(1, f"Could not get the files: {error}. Try again, or use --from.\n")
    print(f"{options.folder} has all {len(FILES)} files.")


if __name__ == "__main__":
    main()
