"""The frame and Algorithm 1 in plain float64 NumPy, straight from the equations of arXiv 2410.11010.

It shares no code with torchleo: it is the oracle of the tests and the baseline of the benchmark. A frame is a
mapping with the arrays of the .npz format, for one frame and without a frame axis.
"""

from collections.abc import Callable, Mapping

import numpy as np

C = 299_792_458.0
Frame = Mapping[str, np.ndarray]


def unit(azimuth: float, elevation: float) -> np.ndarray:
    """The paper's u(θ)."""
    return np.array([np.cos(azimuth) * np.cos(elevation), np.sin(azimuth) * np.cos(elevation), np.sin(elevation)])


def element_positions(frame: Frame) -> np.ndarray:
    """p_n in the RIS's frame, in metres."""
    nx, nz = (int(side) for side in frame["ris_shape"])
    places = [(ix - (nx - 1) / 2, 0, iz - (nz - 1) / 2) for ix in range(nx) for iz in range(nz)]
    spacing = frame.get("ris_spacing", [C / frame["carrier_hz"] / 2] * 2)
    return np.array(places) * [spacing[0], 0, spacing[1]]


def local_direction(frame: Frame, point: np.ndarray) -> np.ndarray:
    """The unit vector from the RIS to a point, in the RIS's frame."""
    local = frame["ris_rotation"].T @ (point - frame["ris_position"])
    return local / np.linalg.norm(local)


def ris_gain(frame: Frame, to_user: np.ndarray) -> np.ndarray:
    """G_RIS for each symbol."""
    both = local_direction(frame, frame["sat_position"]) + to_user
    return frame["ris_profile"] @ np.exp(2j * np.pi * frame["carrier_hz"] / C * element_positions(frame) @ both)


def range_and_doppler(frame: Frame, point: np.ndarray) -> tuple[float, float]:
    """The distance from the satellite to a point, and the Doppler factor there."""
    ray = point - frame["sat_position"]
    distance = float(np.linalg.norm(ray))
    return distance, frame["sat_velocity"] @ ray / (distance * C)


def channel_parameters(frame: Frame, position: np.ndarray, clock_bias: float, cfo: float) -> np.ndarray:
    """τ_su, τ_sru, ν_su, ν_sru, azimuth and elevation (section II-B)."""
    d_su, nu_su = range_and_doppler(frame, position)
    d_sr, nu_sr = range_and_doppler(frame, frame["ris_position"])
    d_ru = np.linalg.norm(position - frame["ris_position"])
    x, y, z = local_direction(frame, position)
    delays = [d_su / C + clock_bias, (d_sr + d_ru) / C + clock_bias]
    return np.array([*delays, nu_su + cfo, nu_sr + cfo, np.arctan2(y, x), np.arcsin(z)])


class Matrices:
    """The paper's A, B and C, transposed to [L, K]."""

    def __init__(self, frame: Frame) -> None:
        symbols, self.count = frame["pilots"].shape
        self.carrier, self.spacing = float(frame["carrier_hz"]), float(frame["subcarrier_spacing_hz"])
        self.period = (1 + float(frame["cp_fraction"])) / self.spacing
        self.index = np.arange(self.count)[None, :]
        self.time = np.arange(symbols)[:, None] * self.period

    def a(self, doppler: float) -> np.ndarray:
        return np.exp(2j * np.pi * self.carrier * doppler * self.index / (self.count * self.spacing))

    def b(self, delay: float, doppler: float = 0.0) -> np.ndarray:
        return np.exp(-2j * np.pi * self.index * self.spacing * (delay - doppler * self.time))

    def c(self, doppler: float) -> np.ndarray:
        return np.exp(2j * np.pi * self.carrier * doppler * self.time)


def path_samples(frame: Frame, gain: np.ndarray | complex, delay: float, doppler: float) -> np.ndarray:
    """Equations (10) and (11): one path, with one gain or one for each symbol."""
    m = Matrices(frame)
    spectrum = np.reshape(gain, (-1, 1)) * m.b(delay, doppler) * m.c(doppler) * frame["pilots"]
    return m.a(doppler) * np.fft.ifft(spectrum, norm="ortho")


def samples_from_channel(frame: Frame, parameters: np.ndarray, gains: np.ndarray) -> np.ndarray:
    """Equation (12) without noise."""
    tau_su, tau_sru, nu_su, nu_sru, azimuth, elevation = parameters
    reflected = gains[1] * ris_gain(frame, unit(azimuth, elevation))
    return path_samples(frame, gains[0], tau_su, nu_su) + path_samples(frame, reflected, tau_sru, nu_sru)


def noise_free_samples(frame: Frame) -> np.ndarray:
    """The frame that its own truth gives."""
    parameters = channel_parameters(frame, frame["true_position"], frame["true_clock_bias"], frame["true_cfo"])
    return samples_from_channel(frame, parameters, frame["true_gains"])


def exact_samples(frame: Frame) -> np.ndarray:
    """Equations (1) to (3) in baseband, summed over subcarriers and elements at each sampling time.

    Time runs from the first sample after the first cyclic prefix, and as in the paper each symbol's window
    follows its arrival. It costs K² operations a symbol.
    """
    m = Matrices(frame)
    tau_su, tau_sru, nu_su, nu_sru, azimuth, elevation = channel_parameters(
        frame, frame["true_position"], frame["true_clock_bias"], frame["true_cfo"]
    )
    both = local_direction(frame, frame["sat_position"]) + unit(azimuth, elevation)
    advances = element_positions(frame) @ both / C
    frequencies = m.index[0] * m.spacing
    samples = np.zeros(frame["pilots"].shape, complex)
    for symbol, start in enumerate(m.time[:, 0]):
        t = start + m.index[0] / (m.count * m.spacing)
        elements = np.exp(2j * np.pi * np.outer(m.carrier + frequencies, advances)) @ frame["ris_profile"][symbol]
        paths = zip(frame["true_gains"], (1.0, elements), (tau_su, tau_sru), (nu_su, nu_sru), strict=True)
        for alpha, response, tau, nu in paths:
            tones = np.exp(2j * np.pi * np.outer(t - tau + nu * t - start, frequencies))
            baseband = tones @ (frame["pilots"][symbol] * response) / np.sqrt(m.count)
            samples[symbol] += alpha * np.exp(2j * np.pi * m.carrier * nu * t) * baseband
    return samples


def halving_search(score: Callable[..., float], centre: list[float], span: list[float]) -> list[float]:
    """Table I's search: 10 rounds of 10 points a side, each half as wide as the last."""
    for iteration in range(10):
        axes = [c + np.linspace(-s, s, 10) / 2**iteration for c, s in zip(centre, span, strict=True)]
        points = np.stack(np.meshgrid(*axes, indexing="ij"), -1).reshape(-1, len(axes))
        centre = list(points[np.argmax([score(*point) for point in points])])
    return centre


def unwrap(value: float, near: float, period: float) -> float:
    """The alias of `value` that is nearest to `near`."""
    return value + period * np.round((near - value) / period)


def algorithm_1(frame: Frame, fft_size: int = 2**13) -> dict[str, np.ndarray]:
    """Position, clock bias, CFO and the channel parameters, in the order of `channel_parameters`."""
    m, y, pilots = Matrices(frame), frame["samples"].astype(complex), frame["pilots"].astype(complex)
    d_sr, nu_sr = range_and_doppler(frame, frame["ris_position"])
    delay_period = 1 / m.spacing

    # (13), (14), (17)
    y_ring = np.fft.fft(m.a(nu_sr).conj() * y, norm="ortho") / pilots
    y_breve = m.b(0, nu_sr).conj() * y_ring
    delay_doppler = np.abs(np.fft.fft(np.fft.ifft(y_breve, fft_size, axis=1), fft_size, axis=0))
    row, column = np.unravel_index(delay_doppler.argmax(), delay_doppler.shape)
    del delay_doppler
    doppler_period = 1 / (m.carrier * m.period)
    tau_su = unwrap(column / fft_size * delay_period, d_sr / C, delay_period)
    nu_su = unwrap(row / fft_size * doppler_period, nu_sr, doppler_period)

    # (18). The norm of z is constant, and the sum over symbols is the same for all delays of a Doppler.
    summed: dict[float, np.ndarray] = {}

    def direct_score(tau: float, nu: float) -> float:
        if nu not in summed:
            summed[nu] = (y_ring * (m.b(0, nu) * m.c(nu)).conj()).sum(0)
        return abs(np.vdot(np.exp(-2j * np.pi * m.index[0] * m.spacing * tau), summed[nu]))

    tau_su, nu_su = halving_search(direct_score, [tau_su, nu_su], [5 / C, 7 / C])

    # Refit the gain with the refined Doppler, subtract the direct path, and remove the Doppler from the rest.
    direct = path_samples(frame, 1.0, tau_su, nu_su)
    alpha_su = np.vdot(direct, y) / np.vdot(direct, direct)
    residual = np.fft.fft(m.a(nu_su).conj() * (y - alpha_su * direct), norm="ortho") / pilots
    residual *= (m.b(0, nu_su) * m.c(nu_su)).conj()

    # (21), (22), (23)
    column = np.abs(np.fft.ifft(residual, fft_size, axis=1)).sum(0).argmax()
    tau_sru = unwrap(column / fft_size * delay_period, tau_su, delay_period)
    y_aod = residual @ m.b(tau_sru)[0].conj()

    def direction_score(azimuth: float, elevation: float) -> float:
        g = ris_gain(frame, unit(azimuth, elevation))
        return abs(np.vdot(g, y_aod)) / np.linalg.norm(g)

    azimuth, elevation = halving_search(direction_score, [np.pi / 2, 0.0], [np.pi / 4, np.pi / 4])
    g = ris_gain(frame, unit(azimuth, elevation))
    y_tau = g.conj() @ residual

    def delay_correlation(tau: float) -> complex:
        return np.vdot(np.exp(-2j * np.pi * m.index[0] * m.spacing * tau), y_tau)

    [tau_sru] = halving_search(lambda tau: abs(delay_correlation(tau)), [tau_sru], [5 / C])
    alpha_sru = delay_correlation(tau_sru) / (m.count * np.vdot(g, g))

    # Section IV-B, with the range in closed form.
    u = frame["ris_rotation"] @ unit(azimuth, elevation)
    extra = C * (tau_sru - tau_su)
    d_ru = extra * (2 * d_sr - extra) / (2 * (d_sr - extra + (frame["sat_position"] - frame["ris_position"]) @ u))
    position = frame["ris_position"] + d_ru * u
    d_su, geometric_doppler = range_and_doppler(frame, position)
    return {
        "position": position,
        "clock_bias": unwrap(tau_su - d_su / C, 0.0, delay_period),
        "cfo": nu_su - geometric_doppler,
        "channel": np.array([tau_su, tau_sru, nu_su, nu_su, azimuth, elevation]),
        "gains": np.array([alpha_su, alpha_sru]),
    }
