"""Amplifier noise, and nonlinear interference by the incoherent Gaussian-noise model in closed form.

Noise is always a ratio to the signal, so that the shares of spans and of neighbours add up. With one power
density and one type of fibre, what a channel does to another is a factor for the two channels times a weight
for the spans that they share.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.constants import Planck, speed_of_light

from optimizer.optical.modes import REFERENCE_GHZ, SLOT_GHZ, Mode
from optimizer.optical.problem import Line

Floats = NDArray[np.float64]
_WAVELENGTH_M = 1550e-9


class Physics:
    """Frequencies are counted in half slots from the band's lower edge, so that every centre is an integer.

    `coupling[victim, source, distance]` is indexed by `shape`, which numbers the distinct symbol rates. At
    distance 0 it holds what a channel does to itself.
    """

    def __init__(self, line: Line, modes: Sequence[Mode]) -> None:
        self.line = line
        self._loss_per_m = line.loss_db_per_km * math.log(10) / 1e4
        self._density_w_per_hz = line.launch_uw_per_ghz * 1e-15
        self._fill = max(mode.signal_ghz / mode.width_ghz for mode in modes)
        widths = sorted({mode.signal_ghz for mode in modes})
        self.shape = {ghz: index for index, ghz in enumerate(widths)}
        half_slots_ghz = np.arange(2 * line.slots + 1) * SLOT_GHZ / 2
        self.centre_hz = line.start_thz * 1e12 + half_slots_ghz * 1e9
        victim, source = np.array(widths)[:, None, None], np.array(widths)[None, :, None]
        self.coupling = self._from_band(victim, half_slots_ghz - source / 2, half_slots_ghz + source / 2)
        self.coupling[:, :, 0] /= 2  # Self-phase modulation has half the weight of cross-phase modulation.

    def _from_band(self, victim_ghz: Any, near_ghz: Any, far_ghz: Any) -> Floats:
        """Interference from a lit band at those distances from the victim, for a span weight of 1 m²."""
        dispersion_s_per_m2 = self.line.dispersion_ps_per_nm_km * 1e-6
        beta2 = dispersion_s_per_m2 * _WAVELENGTH_M**2 / (2 * math.pi * speed_of_light)
        walk_off = beta2 / self._loss_per_m
        strength = (
            8 / 27 * (self.line.gamma_per_w_km * 1e-3 * self._density_w_per_hz) ** 2 / math.pi / walk_off
        )
        scale = math.pi**2 * walk_off * victim_ghz * 1e18
        return strength * (np.arcsinh(scale * far_ghz) - np.arcsinh(scale * near_ghz))

    def _spans(self, length_km: float) -> tuple[int, float]:
        """How many spans a link has, and the loss of each as a ratio."""
        count = max(1, math.ceil(length_km / self.line.span_km))
        return count, math.exp(self._loss_per_m * 1e3 * length_km / count)

    def span_weight(self, length_km: float) -> float:
        """The sum of a link's squared effective lengths, in m²."""
        count, loss = self._spans(length_km)
        return count * ((1 - 1 / loss) / self._loss_per_m) ** 2

    def amplifier_noise_per_hz(self, length_km: float) -> float:
        """The noise of a link's amplifiers, once multiplied by the channel's frequency."""
        count, loss = self._spans(length_km)
        gains = count * loss + 10 ** (self.line.roadm_loss_db / 10)
        return Planck * 10 ** (self.line.noise_figure_db / 10) * gains / self._density_w_per_hz

    def self_coupling(self, mode: Mode) -> float:
        shape = self.shape[mode.signal_ghz]
        return float(self.coupling[shape, shape, 0])

    def full_band_coupling(self, mode: Mode) -> float:
        """What all other channels do to one in the middle of a full band."""
        edge_ghz = self.line.slots * SLOT_GHZ / 2
        return 2 * self._fill * float(self._from_band(mode.signal_ghz, mode.width_ghz / 2, edge_ghz))

    def noise_limit(self, mode: Mode) -> float:
        return mode.signal_ghz / REFERENCE_GHZ / 10 ** ((mode.min_osnr_db + self.line.margin_db) / 10)


def osnr_db(mode: Mode, noise: float) -> float:
    """Signal over all noise in 0.1 nm, nonlinear interference included."""
    return 10 * math.log10(mode.signal_ghz / REFERENCE_GHZ / noise)
