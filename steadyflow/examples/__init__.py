"""Ready scenarios: the .yaml files in this folder. The first comment line of each says what it shows."""

from pathlib import Path

from optimizer.errors import InputError, unknown

_FOLDER = Path(__file__).parent


def example_names() -> list[str]:
    return sorted(path.stem for path in _FOLDER.glob("*.yaml"))


def example_path(name: str) -> Path:
    """Raises InputError, with the nearest name, if there is no such example."""
    name = name.removesuffix(".yaml")
    if name not in example_names():
        raise InputError(unknown("example", name, example_names()))
    return _FOLDER / f"{name}.yaml"


def example_description(name: str) -> str:
    lines = example_path(name).read_text(encoding="utf-8").splitlines()
    return next((line.lstrip("# ") for line in lines if line.startswith("#")), "")
