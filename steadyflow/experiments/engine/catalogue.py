"""Finding a paper's experiment by name."""

import pkgutil
from importlib import import_module

from optimizer.errors import InputError, unknown
from steadyflow import experiments
from steadyflow.experiments.engine.conduct import Experiment


def experiment_names() -> list[str]:
    """Each plain module of `steadyflow.experiments` is one. Subpackages and `_private` modules are not."""
    modules = pkgutil.iter_modules(experiments.__path__)
    return [module.name for module in modules if not module.ispkg and not module.name.startswith("_")]


def load_experiment(name: str, quick: bool) -> Experiment:
    if name not in experiment_names():
        raise InputError(unknown("experiment", name, experiment_names()))
    module = import_module(f"{experiments.__name__}.{name}")
    title = (module.__doc__ or name).splitlines()[0].rstrip(".")
    return Experiment(f"{title} (quick run)" if quick else title, module.runs(quick), module.summarise)
