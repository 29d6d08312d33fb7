import json
import shlex

import numpy as np
import pytest

from tests.command import run_command


class Command:
    def run(self, line, *more):
        return run_command(*shlex.split(line), *more)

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
