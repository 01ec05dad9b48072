from textwrap import dedent

import pytest

from optimizer.errors import InputError
from optimizer.files import load_scenario


@pytest.fixture
def write(tmp_path, monkeypatch):
    """Writes a file in the current folder, so that messages hold only its short name."""
    monkeypatch.chdir(tmp_path)

    def write(name, content):
        path = tmp_path / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(content if isinstance(content, bytes) else dedent(content).lstrip("\n").encode())
        return name

    return write


@pytest.fixture
def refusal(write):
    """The one line with which a file is refused."""

    def refusal(name, content, read=load_scenario):
        with pytest.raises(InputError) as caught:
            read(write(name, content))
        assert "\n" not in str(caught.value)
        return str(caught.value)

    return refusal
