"""The options and the output that the experiments share."""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt


def options(description):
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--quick", action="store_true", help="a small run, of a few seconds")
    parser.add_argument("--out", type=Path, default=Path("results"), help="folder for the picture")
    return parser.parse_args()


def normalised(matrix):
    return matrix / matrix.sum(axis=1, keepdims=True)


def print_table(header, rows):
    for line in (header, ["---"] * len(header), *rows):
        print("|", " | ".join(v if isinstance(v, str) else f"{v:.3g}" for v in line), "|")


def save(folder, name):
    folder.mkdir(parents=True, exist_ok=True)
    plt.savefig(folder / name, dpi=110)
    print(f"\nWrote {folder / name}")
