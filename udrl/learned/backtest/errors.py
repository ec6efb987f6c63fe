"""The standard error of an average over time, where neighbouring values are correlated."""

import math

import numpy as np
import scipy.fft
from scipy.special import chdtri, ndtr, stdtrit

from udrl.learned.common.settings import FITTING, REPORTING
from udrl.support.rounding import Z_95


def average(series: np.ndarray) -> tuple[float, float]:
    """The mean and its standard error."""
    return float(series.mean()), math.sqrt(variance_of_sum(series)) / len(series)


def variance_of_sum(series: np.ndarray) -> float:
    """From an autoregression, or from the slowest cosines if they are too strong for it, as seasons are.

    Where that rests on few independent values it is raised, so that a normal 95% interval is Student's.
    """
    series = block_sums(series - series.mean())
    count = len(series)
    if count < 2 or not series.any():
        return 0.0
    density = spectral_density(series)
    degrees = count * series.var() / density / 2
    cosines = periodogram(series, REPORTING.bands[-1])
    for band in (each for each in REPORTING.bands if each <= len(cosines)):
        strength = cosines[:band].mean()
        if strength > density * chdtri(band, REPORTING.band_significance) / band:
            density, degrees = strength, band
            break
    return float(count * density * student_factor(max(degrees, REPORTING.fewest_degrees)) ** 2)


def student_factor(degrees: float) -> float:
    """The factor on a standard error that makes a normal 95% interval Student's."""
    return float(stdtrit(degrees, ndtr(Z_95)) / Z_95)


def memory(series: np.ndarray) -> float:
    """How many steps are worth one independent value."""
    variance = series.var()
    return variance_of_sum(series) / (len(series) * variance) if variance > 0 else 1.0


def block_sums(series: np.ndarray) -> np.ndarray:
    """Sums over blocks, which have the same total."""
    block = math.ceil(len(series) / REPORTING.longest_series)
    return np.add.reduceat(series, np.arange(0, len(series), block))


def periodogram(series: np.ndarray, most: int) -> np.ndarray:
    """The squared sizes of the slowest cosines. In a stationary series each estimates `spectral_density`."""
    return np.square(scipy.fft.dct(series, norm="ortho")[1 : most + 1])


def spectral_density(centered: np.ndarray) -> float:
    """At frequency 0, which is n · Var(mean), of the autoregression with the best information criterion."""
    count = len(centered)
    orders = int(min(REPORTING.orders_per_decade * math.log10(count), count / FITTING.steps_per_weight))
    covariances = np.array([centered[lag:] @ centered[: count - lag] for lag in range(orders + 1)]) / count
    slopes, noise = np.zeros(0), covariances[0]
    best, density = count * math.log(noise), noise
    for order in range(1, orders + 1):  # Levinson's recursion
        newest = (covariances[order] - slopes @ covariances[order - 1 : 0 : -1]) / noise
        slopes, noise = np.append(slopes - newest * slopes[::-1], newest), noise * (1 - newest**2)
        criterion = count * math.log(noise) + 2 * order
        if criterion < best:
            best, density = criterion, noise / (1 - slopes.sum()) ** 2
    return float(density)
