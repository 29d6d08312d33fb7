"""The `msm-revfix` command."""

import gc
import sys


def main() -> None:
    gc.disable()  # what the imports make is never garbage, and searching it again and again is slow
    # Imported here, so that Ctrl-C during the slow imports gives no traceback either.
    try:
        from msm_revfix.cli.app import app
    except KeyboardInterrupt:
        sys.exit(130)
    gc.freeze()
    gc.enable()
    app(prog_name="msm-revfix")
