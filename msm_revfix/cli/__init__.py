"""The `msm-revfix` command: options, calls of the public API, and printing."""

import atexit
import gc
import sys


def main() -> None:
    # What the slow imports make is never garbage, and searching it again and again takes a second.
    gc.set_threshold(200_000, 10, 10)
    atexit.register(gc.freeze)  # so does the last search, as Python exits
    # Imported here, so that Ctrl-C during the imports gives no traceback either.
    try:
        from msm_revfix.cli.app import app
    except KeyboardInterrupt:
        sys.exit(130)
    app(prog_name="msm-revfix")
