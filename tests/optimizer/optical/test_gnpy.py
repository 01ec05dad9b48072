"""Our signal quality beside that of the real GNPy, which sends the same channels down the same lines."""

import importlib
import math
import random
import subprocess
import sys
from itertools import pairwise
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

from tests.optimizer.optical.cases import grid_of, light, planned, polska

RELEASE = "gnpy==3.0.1"


@pytest.fixture(scope="module")
def gnpy(tmp_path_factory):
    """`scripts/install.sh --test` keeps GNPy in a folder of its own, as it would downgrade pandas."""
    folder = Path(sys.prefix) / "gnpy"
    if not (folder / "gnpy").is_dir():
        folder = tmp_path_factory.mktemp("gnpy")
        options = ["--quiet", "--no-deps", "--ignore-requires-python", "--target", folder]
        subprocess.run([sys.executable, "-m", "pip", "install", *options, RELEASE], check=True)
    with pytest.MonkeyPatch.context() as patch:
        patch.syspath_prepend(folder)
        importlib.import_module("gnpy.core.elements")
        yield importlib.import_module("gnpy.core")


def elements_of(gnpy, line, length_km):
    def amplifier(gain_db):
        params = {
            **gnpy.parameters.EdfaParams.default_values,
            **{"type_variety": "flat", "type_def": "fixed_gain", "f_min": 190e12, "f_max": 198e12},
            **{"gain_min": 0, "gain_flatmax": 60, "p_max": 40},
            "nf_model": SimpleNamespace(nf0=line["noise_figure_db"]),
            **{"dgt": [1.0, 1.0], "gain_ripple": [0.0], "nf_ripple": [0.0]},
        }
        operational = {"gain_target": gain_db, "tilt_target": 0, "out_voa": 0}
        return gnpy.elements.Edfa(uid="amplifier", params=params, operational=operational)

    spans = math.ceil(length_km / line["span_km"])
    yield gnpy.elements.Fused(uid="roadm", params={"loss": line["roadm_loss_db"]})
    yield amplifier(line["roadm_loss_db"])
    for _ in range(spans):
        params = {
            **{"length": length_km / spans, "length_units": "km", "loss_coef": line["loss_db_per_km"]},
            **{"dispersion": line["dispersion_ps_per_nm_km"] * 1e-6, "gamma": line["gamma_per_w_km"] * 1e-3},
            **{"pmd_coef": 0, "con_in": 0, "con_out": 0},
        }
        fibre = gnpy.elements.Fiber(uid="fibre", params=params)
        fibre.ref_pch_in_dbm = 0
        yield fibre
        yield amplifier(line["loss_db_per_km"] * length_km / spans)


def gnpy_osnr_db(gnpy, line, lengths_km, channels):
    """Channels are (first slot, width in GHz, GBd), from the lowest up."""
    first, width_ghz, gbaud = np.array(channels, dtype=float).T
    signals = gnpy.info.create_arbitrary_spectral_information(
        frequency=line["start_thz"] * 1e12 + (12.5 * first + width_ghz / 2) * 1e9,
        pch=line["launch_uw_per_ghz"] * 1e-6 * gbaud,
        baud_rate=gbaud * 1e9,
        slot_width=width_ghz * 1e9,
        tx_osnr=100,
    )
    for length_km in lengths_km:
        for element in elements_of(gnpy, line, length_km):
            signals = element(signals)
    return signals.gsnr_db + 10 * np.log10(gbaud / 12.5)


@pytest.mark.parametrize(
    ("lengths_km", "lit_share", "line"),
    [
        ([80], 1, {}),
        ([30, 250], 0.05, {}),
        ([410, 95, 300], 0.5, {}),
        ([1050, 800, 650], 1, {}),
        ([400], 1, {"launch_uw_per_ghz": 60}),  # nearly all of the noise is nonlinear
        ([500], 0.7, {"span_km": 110, "loss_db_per_km": 0.22, "noise_figure_db": 6.5, "roadm_loss_db": 12}),
        ([600], 1, {"dispersion_ps_per_nm_km": 5, "gamma_per_w_km": 1.46}),
    ],
)
def test_every_channel_of_a_line_is_within_half_a_db(gnpy, lengths_km, lit_share, line):
    links = " ".join(f"n{hop}-n{hop + 1}:{km}" for hop, km in enumerate(lengths_km))
    grid, rng = grid_of(links, f"n0-n{len(lengths_km)}:100", line=line), random.Random(1)
    lit, first = [], 0
    while first + (mode := rng.choice(grid.problem.modes)).slots <= grid.slots:
        if not lit or rng.random() < lit_share:
            lit.append(light(grid, 0, mode.label, first))
        first += mode.slots
    channels = [(each.first_slot, each.mode.width_ghz, each.mode.signal_ghz) for each in lit]
    theirs = gnpy_osnr_db(gnpy, grid.problem.settings.line.model_dump(), lengths_km, channels)
    error_db = abs(theirs - [grid.quality.osnr_db(each) for each in lit]).max()
    print(f"{len(lit)} channels, at worst {error_db:.3f} dB apart")
    assert error_db < 0.5


def test_so_is_every_lightpath_of_a_plan_whose_neighbours_change_from_link_to_link(gnpy):
    plan = planned(polska(years=2))
    inputs, ours = plan.details["inputs"], plan.details["years"][-1]["osnr_db"]
    on_link = {}
    for name in ours:
        lightpath = plan.details["lightpaths"][name]
        mode = inputs["modes"][lightpath["mode"]]
        for arc in pairwise(lightpath["path"]):
            channel = (lightpath["first_slot"], mode["width_ghz"], mode["gbaud"])
            on_link.setdefault(plan.network.link(*arc), {})[channel] = name
    noise = dict.fromkeys(ours, 0.0)
    for link, names in on_link.items():
        channels = sorted(names)
        found_db = gnpy_osnr_db(gnpy, inputs["line"], [link.length_km], channels)
        for channel, osnr_db in zip(channels, found_db, strict=True):
            noise[names[channel]] += 10 ** (-osnr_db / 10)
    error_db = max(abs(ours[name] + 10 * math.log10(noise[name])) for name in ours)
    print(f"{len(ours)} lightpaths, at worst {error_db:.3f} dB apart")
    assert error_db < 0.5
