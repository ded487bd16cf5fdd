"""The link budget. Simulated samples are in units of the noise's standard deviation."""

import math

from jaxtyping import Float64
from torch import Tensor

from torchleo.model.rays import free_space_amplitude
from torchleo.scenario.settings import Link
from torchleo.signal.numerology import Numerology


def carrier_to_noise_db(
    link: Link,
    numerology: Numerology,
    tx_power_dbm: Float64[Tensor, "*#batch"],
    length: Float64[Tensor, "*batch"],
) -> Float64[Tensor, "*batch"]:
    """SNR of one sample of the direct path: received power over N0·Nf·K·Δf."""
    bandwidth_db = 10 * math.log10(numerology.subcarriers * numerology.subcarrier_spacing_hz)
    noise_dbm = link.noise_density_dbm_hz + link.noise_figure_db + bandwidth_db
    spreading_db = 20 * free_space_amplitude(numerology.wavelength, length).log10()
    return tx_power_dbm + link.antenna_gain_dbi + spreading_db - link.losses_db - noise_dbm
