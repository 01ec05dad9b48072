"""The file for `mn --custom`, which adds `--link steadyflow`. `steadyflow mn-custom` prints its path.

`mn` runs this text with its own Python, gives it no `__file__`, and copies all its global names over its own.
"""


def _add_steadyflow_link() -> None:
    import sys
    from pathlib import Path

    if sys.hexversion < 0x030A0000:
        sys.exit("Steadyflow's link needs Python 3.10; use the `mn` that is installed beside `steadyflow`")
    packages = str(Path(_add_steadyflow_link.__code__.co_filename).resolve().parents[1])
    path, no_caches = sys.path, sys.dont_write_bytecode
    sys.path, sys.dont_write_bytecode = [packages, *path], True  # root must leave no caches among them
    try:
        from emulation.link import SteadyflowLink
    finally:
        sys.path, sys.dont_write_bytecode = path, no_caches
    # Mininet 2.3 overlooks a `links` dictionary in a custom file.
    getattr(sys.modules["__main__"], "LINKS", {})["steadyflow"] = SteadyflowLink


_add_steadyflow_link()
