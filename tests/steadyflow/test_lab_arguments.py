"""`steadyflow lab` refuses bad arguments before it builds anything."""

import sys

import pytest

from steadyflow.cli import main


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("", "give a scenario or a network"),
        ("--chaos many", "--chaos"),
        ("--chaos -1", "0 or more"),
        ("--chaos 1 --seconds 0", "--seconds must be above 0"),
        ("--chaos 1 --seconds nan", "--seconds must be above 0"),
        ("--chaos 1 --hold", "does not go with"),
        ("--chaos 1 --policy nonesuch", "nonesuch"),
        ("--chaos 1 nowhere.yaml", "nowhere.yaml"),
        ("--chaos 1 sndlib/brain", "up to 64 nodes"),
        ("sndlib/polska --seconds 5", "--seconds needs --chaos"),
    ],
)
def test_bad_arguments_get_a_message_and_status_2(monkeypatch, capsys, arguments, message):
    monkeypatch.setattr(sys, "argv", ["steadyflow", "lab", *arguments.split()])
    with pytest.raises(SystemExit) as ended:
        main()
    assert ended.value.code == 2
    assert message in capsys.readouterr().err
