"""Clocks, memory gauges and tables."""

import multiprocessing
import re
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from time import perf_counter

import numpy as np

ISOLATE = True  # a quick run only tries the scripts, so it starts no processes


def timed(call, repeats=15, budget=3.0):
    """The median seconds of a call after a warm-up, and its result. Long calls repeat less."""
    times, start = [], perf_counter()
    result = call()
    if (first := perf_counter() - start) > 60:  # no warm-up matters at this length
        return first, result
    while len(times) < repeats and sum(times) < budget:
        start = perf_counter()
        result = call()
        times.append(perf_counter() - start)
    return float(np.median(times)), result


def peak_megabytes():
    """The most memory that this process has held, libraries included. Needs Linux."""
    return int(re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[1]) * 1.024e-3


def in_new_process(function, *arguments):
    if not ISOLATE:
        return function(*arguments)
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def duration(seconds):
    return f"{seconds * 1e3:.3g} ms" if seconds < 0.9995 else f"{seconds:.3g} s"


def beside(seconds, peer):
    """Our time, and how many times faster than the peer that is."""
    ratio = peer / seconds
    return f"{duration(seconds)} ({ratio:.{2 if ratio < 1 else 1 if ratio < 100 else 0}f}x)"


def table(header, rows):
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join(f"| {' | '.join(map(str, line))} |" for line in lines)
