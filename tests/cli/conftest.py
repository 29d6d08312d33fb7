import json
import shlex

import numpy as np
import pytest
from click.testing import CliRunner

from msm_revfix.cli.app import app


class Command:
    def run(self, line, *more):
        return CliRunner().invoke(app, [*shlex.split(line), *more], catch_exceptions=False)

    def json(self, line, *more):
        result = self.run(line, *more, "--json")
        assert result.exit_code == 0, result.output
        return json.loads(result.stdout)

    def error(self, line, *more):
        result = self.run(line, *more)
        assert result.exit_code != 0 and not result.stdout
        assert result.stderr.count("Error:") == 1
        return result.stderr


@pytest.fixture
def command(tmp_path, monkeypatch, dtrajs):
    """Runs in an empty folder, but for the state trajectories in states.npz."""
    monkeypatch.chdir(tmp_path)
    np.savez("states.npz", *dtrajs)
    return Command()
