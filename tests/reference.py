"""A plain SciPy filter for one cell, and closed forms, that share no code with the package."""

import itertools

import numpy as np
from scipy.integrate import solve_ivp
from scipy.stats import multivariate_normal, norm


def slopes(function, x):
    """By the complex step, which is exact to rounding."""
    return np.array([np.imag(function(x + 1e-30j * unit)) / 1e-30 for unit in np.eye(len(x))]).T


def lna_log_likelihood(
    stoichiometry, rates, signal, sd, mean, values, times, exposure, cov=None, breaks=(), snapshot=False
):
    """`rates(t, x)` and `signal(t, x)` are NumPy functions. The solver restarts at each of `breaks`."""
    changes, species = np.array(stoichiometry, float), len(mean)
    size = species + 1

    def field(t, y):
        def drift(z):
            return np.append(changes @ np.array(rates(t, z[:species])), signal(t, z[:species]))

        z, v = y[:size], y[size:].reshape(size, size)
        a, noise = slopes(drift, z), np.pad(changes * np.array(rates(t, z[:species])) @ changes.T, (0, 1))
        return np.append(drift(z), a @ v + v @ a.T + noise)

    def advance(z, v, begin, end):
        y, edges = np.append(z, v), [begin, *sorted(time for time in breaks if begin < time < end), end]
        for low, high in itertools.pairwise(edges):
            if high - low > 1e-11:
                y = solve_ivp(field, (low + 1e-12, high - 1e-12), y, "LSODA", rtol=1e-10, atol=1e-12).y[:, -1]
        return y[:size], y[size:].reshape(size, size)

    z, v = np.append(mean, 0.0), np.pad(np.zeros((species, species)) if cov is None else cov, (0, 1))
    now = total = 0.0
    for time, value in zip(times, values, strict=True):
        z, v = advance(z, v, now, time - exposure)
        z[-1], v[-1], v[:, -1] = 0, 0, 0
        (z, v), now = advance(z, v, time - exposure, time), time
        if not np.isnan(value):
            row = slopes(lambda z, t=time: signal(t, z[:species]), z) if snapshot else np.eye(size)[-1]
            expected, variance = signal(time, z[:species]) if snapshot else z[-1], row @ v @ row + sd**2
            total += norm.logpdf(value, expected, np.sqrt(variance))
            gain = v @ row / variance
            z, v = np.maximum(z + gain * (value - expected), 0), v - np.outer(gain, gain) * variance
    return total


def ou_joint(alpha, sigma, points, windows):
    """The covariance of a stationary Ornstein-Uhlenbeck process at `points`, and of its integrals over `windows`."""

    def once(u):
        return np.sign(u) * -np.expm1(-alpha * np.abs(u)) / alpha

    def twice(u):
        return (np.abs(u) - once(np.abs(u))) / alpha

    t, (a, b) = np.asarray(points, float)[:, None], np.asarray(windows, float).T
    mixed = once(t - a) - once(t - b)
    both = twice(b[:, None] - a) + twice(a[:, None] - b) - twice(b[:, None] - b) - twice(a[:, None] - a)
    return sigma**2 / (2 * alpha) * np.block([[np.exp(-alpha * np.abs(t - t.T)), mixed], [mixed.T, both]])


def gaussian_log_density(values, cov):
    seen = ~np.isnan(values)
    return multivariate_normal.logpdf(values[seen], cov=cov[np.ix_(seen, seen)]) if seen.any() else 0.0
