import json
import sys

import pytest

from steadyflow import cli
from steadyflow.experiments.engine import plots, pool
from tests.steadyflow.experiments.jobs import InlinePool


@pytest.fixture
def steadyflow(tmp_path, monkeypatch, capsys):
    """Run a command with --json in this process, and return its exit status and its document.

    Runs are carried out here too, and plots are built but not rendered: both to save time.
    """

    def run(*arguments):
        monkeypatch.setattr(sys, "argv", ["steadyflow", *map(str, arguments), "--json"])
        capsys.readouterr()
        with pytest.raises(SystemExit) as ended:
            cli.main()
        return ended.value.code, json.loads(capsys.readouterr().out)

    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(pool, "open_pool", lambda *_: InlinePool())
    monkeypatch.setattr(plots, "render", lambda *_: b"")
    return run
