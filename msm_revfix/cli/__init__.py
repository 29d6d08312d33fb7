"""The `msm-revfix` command: options, calls of the public API, and printing."""

import atexit
import gc
import sys


def main() -> None:
    """Run the command."""
    # The imports make many objects that never become garbage, and searching those again and again
    # takes a second. So collect rarely, and not at all as Python exits.
    gc.set_threshold(1_000_000, 10, 10)
    atexit.register(gc.freeze)
    # Imported here, so that Ctrl-C during the imports gives no traceback either.
    try:
        from msm_revfix.cli.app import app
    except KeyboardInterrupt:
        sys.exit(130)
    app(prog_name="msm-revfix")
