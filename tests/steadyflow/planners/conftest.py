import json
import sys

import pytest

from steadyflow.cli import main


@pytest.fixture
def run(monkeypatch, capsys, tmp_path):
    """Runs a command with --json in this process, and gives its document and its text for people."""
    monkeypatch.chdir(tmp_path)

    def run(*arguments, status=0):
        monkeypatch.setattr(sys, "argv", ["steadyflow", *map(str, arguments), "--json"])
        with pytest.raises(SystemExit) as stopped:
            main()
        printed = capsys.readouterr()
        assert stopped.value.code == status, printed.err
        return json.loads(printed.out), printed.err

    return run
