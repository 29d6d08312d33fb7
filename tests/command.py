"""The one way in which the tests run `msm-revfix`."""

from click.testing import CliRunner

from msm_revfix.cli.app import app


def run_command(*words):
    """Runs it in this process. An exception that the command does not report is raised."""
    return CliRunner().invoke(app, list(map(str, words)), catch_exceptions=False)
