"""The `msm-revfix` command."""

import sys


def main() -> None:
    # Imported here, so that Ctrl-C during the slow imports gives no traceback either.
    try:
        from msm_revfix.cli.app import app
    except KeyboardInterrupt:
        sys.exit(130)
    app(prog_name="msm-revfix")
