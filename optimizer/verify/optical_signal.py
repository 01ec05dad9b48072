"""The verifier's own account of the spectrum and of noise, in watts, from a plan's plain data."""

import math
from collections.abc import Mapping
from itertools import pairwise
from typing import Any

import numpy as np

from optimizer.model import Network, link_name
from optimizer.verify.violation import Violation

SLOT_HZ = 12.5e9
PLANCK_J_S = 6.62607015e-34
LIGHT_M_PER_S = 299_792_458.0
TOLERANCE_DB = 1e-6


class Fibres:
    """Lights and drops a plan's lightpaths by name. Raises Violation for one that cannot be lit."""

    def __init__(self, network: Network, inputs: Mapping[str, Any], lightpaths: Mapping[str, Any]) -> None:
        line = inputs["line"]
        self.network, self.slots = network, line["slots"]
        self.lit: set[str] = set()
        self._names = list(lightpaths)
        self._number = {name: number for number, name in enumerate(self._names)}
        self._owner = np.full((len(network.links), self.slots), -1)
        self._starts = np.zeros(self._owner.shape, dtype=bool)
        self._read_line(line)
        modes = [inputs["modes"][lightpath["mode"]] for lightpath in lightpaths.values()]
        listed = list(zip(self._names, lightpaths.values(), modes, strict=True))
        self._links = [self._walk(name, item["path"], mode) for name, item, mode in listed]
        self._blocks = [self._block(name, item["first_slot"], mode) for name, item, mode in listed]
        middles = np.array([(block.start + block.stop) / 2 for block in self._blocks])
        self._centre_hz = line["start_thz"] * 1e12 + SLOT_HZ * middles
        self._baud = np.array([mode["gbaud"] * 1e9 for mode in modes])
        self._signal_w = line["launch_uw_per_ghz"] * 1e-6 * self._baud / 1e9
        self._threshold_db = np.array([mode["min_osnr_db"] + line["margin_db"] for mode in modes])
        self._noise_w = np.zeros(len(modes))

    def _read_line(self, line: Mapping[str, float]) -> None:
        self._asymptotic_m = 1e3 / (line["loss_db_per_km"] / (10 * math.log10(math.e)))
        self._beta2 = line["dispersion_ps_per_nm_km"] * 1e-6 * 1550e-9**2 / (2 * math.pi * LIGHT_M_PER_S)
        amplifiers, nonlinear = [], []
        for link in self.network.links:
            if link.length_km is None:
                raise Violation(f"link {link_name(link.key)} has no length")
            spans = math.ceil(link.length_km / line["span_km"]) or 1
            span_km = link.length_km / spans
            span_db, noise_figure_db = span_km * line["loss_db_per_km"], line["noise_figure_db"]
            booster = 10 ** ((line["roadm_loss_db"] + noise_figure_db) / 10)
            amplifiers.append(booster + spans * 10 ** ((span_db + noise_figure_db) / 10))
            effective_m = -self._asymptotic_m * math.expm1(-span_km * 1e3 / self._asymptotic_m)
            nonlinear.append(spans * (line["gamma_per_w_km"] / 1e3 * effective_m) ** 2)
        self._amplifiers, self._nonlinear = np.array(amplifiers), np.array(nonlinear)

    def _walk(self, name: str, path: list[str], mode: Mapping[str, Any]) -> Any:
        """Continuity: a lightpath has one block of slots, so its links must join up."""
        if len(path) < 2 or len(set(path)) < len(path):
            raise Violation(f"{name} does not follow a simple path")
        for a, b in pairwise(path):
            if (a, b) not in self.network.arc_index:
                raise Violation(f"{name} is not continuous: no fibre joins {a!r} and {b!r}")
        links = [self.network.arc_index[arc] // 2 for arc in pairwise(path)]
        length_km = sum(self.network.links[link].length_km or 0.0 for link in links)
        if length_km > mode.get("reach_km", math.inf) + 1e-6:
            raise Violation(f"{name} is {length_km:,.0f} km long, beyond the reach of its mode")
        return np.array(links)

    def _block(self, name: str, first_slot: int, mode: Mapping[str, Any]) -> slice:
        if not 0 < mode["gbaud"] <= mode["width_ghz"]:
            raise Violation(f"the signal of {name} does not fit its slots")
        end = first_slot + math.ceil(mode["width_ghz"] * 1e9 / SLOT_HZ)
        if not isinstance(first_slot, int) or first_slot < 0 or end > self.slots:
            raise Violation(f"{name} is not on the band's slots")
        return slice(first_slot, end)

    def light(self, name: str) -> None:
        number = self._number[name]
        links, block = self._links[number], self._blocks[number]
        owners = self._owner[links, block]
        if owners.max() >= 0:
            link = self.network.links[links[owners.max(axis=1).argmax()]]
            raise Violation(f"{name} overlaps {self._names[owners.max()]} on {link_name(link.key)}")
        others, nonlinear = self._beside(links)
        photon_j = PLANCK_J_S * self._centre_hz[number]
        self._noise_w[number] = (
            self._amplifiers[links].sum() * photon_j * self._baud[number]
            + 16 / 27 * self._nonlinear[links].sum() * self._interference_w(number, number)
            + 32 / 27 * nonlinear @ self._interference_w(number, others)
        )
        np.add.at(self._noise_w, others, 32 / 27 * nonlinear * self._interference_w(others, number))
        self._owner[links, block], self._starts[links, block.start] = number, True
        self.lit.add(name)
        affected = np.append(others, number)
        margins_db = self._osnr_db(affected) - self._threshold_db[affected]
        if not margins_db.min() >= -TOLERANCE_DB:
            victim = self._names[affected[margins_db.argmin()]]
            raise Violation(f"once {name} is lit, {victim} is {-margins_db.min():.3g} dB below its threshold")

    def drop(self, name: str) -> None:
        if name not in self.lit:
            raise Violation(f"{name} is dropped, but is not lit")
        self.lit.remove(name)
        number = self._number[name]
        links, block = self._links[number], self._blocks[number]
        self._owner[links, block], self._starts[links, block.start] = -1, False
        others, nonlinear = self._beside(links)
        np.subtract.at(self._noise_w, others, 32 / 27 * nonlinear * self._interference_w(others, number))

    def osnr_db(self, name: str) -> float:
        return float(self._osnr_db(self._number[name]))

    def share_in_use(self, link: int) -> float:
        return float(np.mean(self._owner[link] >= 0))

    def _beside(self, links: Any) -> tuple[Any, Any]:
        """Each lightpath on those links, once for each link, with that link's nonlinearity."""
        rows, slots = self._starts[links].nonzero()
        return self._owner[links[rows], slots], self._nonlinear[links[rows]]

    def _interference_w(self, victim: Any, source: Any) -> Any:
        """The closed-form Gaussian-noise term, for a nonlinearity of 1/W²."""
        offset_hz, half_hz = self._centre_hz[source] - self._centre_hz[victim], self._baud[source] / 2
        spread = math.pi**2 * self._beta2 * self._asymptotic_m * self._baud[victim]
        overlap = np.arcsinh(spread * (offset_hz + half_hz)) - np.arcsinh(spread * (offset_hz - half_hz))
        density = self._signal_w[source] / self._baud[source]
        return (
            self._signal_w[victim] * density**2 * overlap / (4 * math.pi * self._beta2 * self._asymptotic_m)
        )

    def _osnr_db(self, numbers: Any) -> Any:
        in_reference_band_w = self._noise_w[numbers] * 12.5e9 / self._baud[numbers]
        return 10 * np.log10(self._signal_w[numbers] / in_reference_band_w)
