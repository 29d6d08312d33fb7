"""The first release, taken from the git history, as a peer to measure against."""

import io
import os
import pickle
import subprocess
import sys
import tarfile
import tempfile
from functools import cache
from pathlib import Path

import measure

COMMIT = "bfb06c9"
HERE = Path(__file__).parent
_CALL = """
import pickle, sys
function, arguments = pickle.load(open(sys.argv[1], "rb"))
result = function(*arguments)
pickle.dump(result, open(sys.argv[1], "wb"))
"""


@cache
def _checkout():
    command = ["git", "archive", COMMIT, "msm_revfix"]
    archive = subprocess.check_output(command, cwd=HERE.parents[1])
    folder = tempfile.TemporaryDirectory()
    with tarfile.open(fileobj=io.BytesIO(archive)) as tar:
        tar.extractall(folder.name, filter="data")
    return folder


def environment():
    """For a process that imports the release. Run it outside the checkout."""
    return os.environ | {"PYTHONPATH": os.pathsep.join([_checkout().name, str(HERE)])}


def in_release(function, *arguments):
    """The result of a module-level function, called in a new process that imports the release."""
    if not measure.ISOLATE:
        return function(*arguments)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "call")
        path.write_bytes(pickle.dumps((function, arguments)))
        subprocess.check_call([sys.executable, "-c", _CALL, path], cwd=folder, env=environment())
        return pickle.loads(path.read_bytes())
