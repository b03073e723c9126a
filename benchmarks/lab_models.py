"""Everyday curves, written as NumPy users write them. Each has its true parameters and its x.

A parameter named `x0` is a position: the curve depends on x only through `x - x0`.
"""

import math

import numpy as np
from numpy import cos, exp, log, log10, pi, sin, sqrt
from scipy import integrate, special, stats

POINTS = 40
# From zero; across a peak; with far tails; and over decades, with and without a dose of zero.
TIME, ACROSS = np.linspace(0, 10, POINTS), np.linspace(-5, 5, POINTS)
TAILS = np.concatenate([[-2000, -60], np.linspace(-5, 5, POINTS - 4), [60, 2000]])
DECADES = np.geomspace(0.01, 100, POINTS)
DOSES = np.append(0, DECADES[1:])
POSITIVE = np.linspace(0.25, 10, POINTS)


def gauss(x, a, x0, s):
    return a * exp(-((x - x0) ** 2) / (2 * s**2))


def lorentz(x, a, x0, w):
    return a * w**2 / ((x - x0) ** 2 + w**2)


def airy(x, a, k):
    z = k * x + 1e-9
    return a * (2 * special.j1(z) / z) ** 2


def lagged(t, a, k, lag):
    y = np.zeros_like(t)
    y[t > lag] = a * (1 - exp(-k * (t[t > lag] - lag)))
    return y


def epidemic(t, contact, recovery):
    flows = lambda u, _: [-contact * u[0] * u[1], contact * u[0] * u[1] - recovery * u[1]]
    return integrate.odeint(flows, [0.98, 0.02], t)[:, 1]


def binding(x, top, kd):
    total = 1 + x + kd
    return top * (total - sqrt(total**2 - 4 * x)) / 2


DOSE_RESPONSE = {
    "four-parameter logistic": (
        lambda x, a, d, c, b: d + (a - d) / (1 + (x / c) ** b),
        (3, 0.4, 1.5, 1.2),
        DOSES,
    ),
    "five-parameter logistic": (
        lambda x, a, d, c, b, g: d + (a - d) / (1 + (x / c) ** b) ** g,
        (3, 0.4, 1.5, 1.6, 0.7),
        DOSES,
    ),
    "Hill": (lambda x, a, k, h: a * x**h / (k**h + x**h), (2, 0.8, 1.7), DOSES),
    "Hill, inverted": (lambda x, a, k, h: a / (1 + (k / x) ** h), (2, 0.8, 1.7), DOSES),
    "log dose": (
        lambda x, lo, hi, e, h: lo + (hi - lo) / (1 + 10 ** ((e - log10(x)) * h)),
        (0.3, 2, 0.4, 1.1),
        DOSES,
    ),
    "probit": (lambda x, x0, s: stats.norm.cdf(x, x0, s), (0.6, 1.3), TAILS),
    "Weibull response": (lambda x, a, e, b: a * (1 - exp(-((x / e) ** b))), (2, 3, 0.8), DOSES),
    "hormesis": (lambda x, d, f, e, b: (d + f * x) / (1 + (x / e) ** b), (1, 0.8, 2, 2.3), DOSES),
    "Langmuir": (lambda x, q, k: q * k * x / (1 + k * x), (4, 0.6), DOSES),
    "Freundlich": (lambda x, k, n: k * x ** (1 / n), (1.5, 2.4), DOSES),
    "tight binding": (binding, (2, 0.4), DOSES),
}
SPECTROSCOPY = {
    "Gaussian": (gauss, (2, 0.7, 1.1), TAILS),
    "Gaussian on a base": (
        lambda x, a, x0, s, c: gauss(x, a, x0, s) + c,
        (2, 0.7, 0.9, 30),
        ACROSS,
    ),
    "Lorentzian": (lorentz, (2, 0.7, 0.8), TAILS),
    "pseudo-Voigt": (
        lambda x, a, x0, w, m: m * lorentz(x, a, x0, w) + (1 - m) * gauss(x, a, x0, w / 1.177),
        (2, 0.5, 1, 0.4),
        ACROSS,
    ),
    "Voigt": (
        lambda x, a, x0, s, g: a * special.voigt_profile(x - x0, s, g),
        (5, 0.5, 0.7, 0.5),
        ACROSS,
    ),
    "doublet": (
        lambda x, a, b, x0, gap, s: gauss(x, a, x0, s) + gauss(x, b, x0 + gap, s),
        (2, 1.2, -1.2, 2.6, 0.7),
        ACROSS,
    ),
    "Fano": (
        lambda x, a, x0, g, q: a * (q + (x - x0) / g) ** 2 / (1 + ((x - x0) / g) ** 2),
        (1, 0.4, 0.8, 1.5),
        TAILS,
    ),
    "Pearson VII": (
        lambda x, a, x0, w, m: a * (1 + ((x - x0) / w) ** 2 / m) ** -m,
        (2, 0.5, 1, 1.6),
        TAILS,
    ),
    "tailed Gaussian": (
        lambda x, a, x0, s, k: (
            a
            * exp(k * (x0 - x) + (k * s) ** 2 / 2)
            * special.erfc((x0 + k * s**2 - x) / (sqrt(2) * s))
        ),
        (2, -1.5, 0.6, 0.7),
        ACROSS,
    ),
    "skew normal": (
        lambda x, a, x0, s, b: a * stats.skewnorm.pdf(x, b, x0, s),
        (4, -1, 1.8, 3),
        ACROSS,
    ),
    "Fermi edge": (
        lambda x, a, x0, t, c: a / (exp((x - x0) / t) + 1) + c,
        (2, 0.5, 0.6, 0.2),
        TAILS,
    ),
    "absorption edge": (
        lambda x, a, x0, w: a * (0.5 + np.arctan((x - x0) / w) / pi),
        (2, 0.5, 0.7),
        TAILS,
    ),
    "inversion recovery": (lambda t, a, b, t1: abs(a - b * exp(-t / t1)), (2, 4, 3), TIME),
    "Rabi": (lambda t, a, w, t2, c: a * cos(w * t) * exp(-t / t2) + c, (1, 1.4, 4, 0.5), TIME),
}
KINETICS = {
    "decay": (lambda t, a, k, c: a * exp(-k * t) + c, (3, 0.6, 0.5), TIME),
    "lifetime": (lambda t, a, tau: a * exp(-t / tau), (3, 2), DOSES),
    "two decays": (
        lambda t, a, s, b, u: a * exp(-t / s) + b * exp(-t / u),
        (3, 0.3, 1.5, 8),
        DOSES,
    ),
    "stretched": (lambda t, a, tau, b: a * exp(-((t / tau) ** b)), (2, 3, 0.7), TIME),
    "Michaelis-Menten": (lambda s, v, k: v * s / (k + s), (2, 1.5), DOSES),
    "substrate inhibition": (lambda s, v, k, i: v * s / (k + s + s**2 / i), (2, 0.5, 12), DOSES),
    "second order": (lambda t, c, k: 1 / (1 / c + k * t), (2, 0.4), TIME),
    "Bateman": (
        lambda t, d, a, e: d * a / (a - e) * (exp(-e * t) - exp(-a * t)),
        (3, 1.8, 0.3),
        TIME,
    ),
    "Arrhenius": (lambda t, a, e: a * exp(-e / (8.314 * t)), (2e7, 5e4), 280 + 8 * TIME),
    "Avrami": (lambda t, k, n: 1 - exp(-k * t**n), (0.03, 2.4), TIME),
    "lag phase": (lagged, (2, 0.7, 1.9), TIME),
    "diffusion correlation": (
        lambda t, n, d: 1 / (n * (1 + t / d) * sqrt(1 + t / (25 * d))),
        (2, 0.7),
        DOSES,
    ),
    "root of time": (lambda t, d, c: sqrt(4 * d * t) + c, (0.5, 0.3), TIME),
    "listed": (lambda t, a, k: [a * math.exp(-k * one) for one in t], (3, 0.6), TIME),
}
GROWTH = {
    "logistic": (lambda x, a, k, x0: a / (1 + exp(-k * (x - x0))), (3, 1.2, 0.6), TAILS),
    "Gompertz": (lambda x, a, k, x0: a * exp(-exp(-k * (x - x0))), (3, 0.9, -0.8), TAILS),
    "Richards": (
        lambda x, a, k, x0, v: a / (1 + v * exp(-k * (x - x0))) ** (1 / v),
        (3, 1.2, 0.6, 1.8),
        ACROSS,
    ),
    "von Bertalanffy": (lambda x, a, k, x0: a * (1 - exp(-k * (x - x0))), (80, 0.3, -0.9), TIME),
    "exponential": (lambda t, a, r: a * exp(r * t), (0.2, 0.5), TIME),
    "allometry": (lambda x, a, b: a * x**b, (1.5, 0.75), TIME),
    "power and offset": (lambda x, a, b, c: a * x**b + c, (1.5, 1.6, 4), TIME),
    "logarithm": (lambda x, a, b: a * log(1 + b * x), (2, 1.5), TIME),
    "Ricker": (lambda x, a, b: a * x * exp(-b * x), (3, 0.5), DOSES),
    "light response": (lambda x, p, a, r: p * np.tanh(a * x / p) - r, (3, 0.9, 0.4), DOSES),
    "plateau": (lambda x, a, b, top: np.minimum(a + b * x, top), (1, 0.6, 4), TIME),
    "broken stick": (
        lambda x, x0, y0, a, b: y0 + np.where(x < x0, a, b) * (x - x0),
        (0.7, 2, -0.5, 1.1),
        ACROSS,
    ),
    "epidemic": (epidemic, (1.8, 0.5), TIME),
}
OPTICS = {
    "beam waist": (lambda x, w, x0, r: w * sqrt(1 + ((x - x0) / r) ** 2), (0.5, 0.6, 1.4), ACROSS),
    "knife edge": (
        lambda x, p, x0, w: p / 2 * special.erfc(sqrt(2) * (x - x0) / w),
        (2, 0.5, 2.2),
        TAILS,
    ),
    "Malus": (lambda x, a, x0, c: a * cos(x - x0) ** 2 + c, (2, 0.5, 0.3), ACROSS),
    "single slit": (lambda x, a, k, x0: a * np.sinc(k * (x - x0)) ** 2, (2, 0.45, 0.4), ACROSS),
    "Airy": (airy, (2, 0.8), TIME),
    "Cauchy": (lambda x, a, b, c: a + b / x**2 + c / x**4, (1.5, 4e-3, 2e-4), 0.3 + TIME / 10),
    "Sellmeier": (lambda x, b, c: sqrt(1 + b * x**2 / (x**2 - c)), (1.1, 0.012), 0.3 + TIME / 10),
    "etalon": (lambda x, a, f, x0: a / (1 + f * sin((x - x0) / 2) ** 2), (2, 8, 0.5), ACROSS),
    "diode": (lambda v, s, n: s * (exp(v / (0.02585 * n)) - 1), (1e-9, 1.7), TIME / 15),
    "low pass": (lambda f, g, c: g / sqrt(1 + (f / c) ** 2), (2, 1.5), DOSES),
}
ASTRONOMY = {
    "Planck": (
        lambda f, a, t: a * f**3 / (exp(f / t) - 1),
        (2, 1.3),
        np.geomspace(0.05, 3000, POINTS),
    ),
    "Sersic": (
        lambda r, a, e, n: a * exp(-(2 * n - 1 / 3) * ((r / e) ** (1 / n) - 1)),
        (1, 3, 1.5),
        TIME,
    ),
    "Moffat": (lambda r, a, w, b: a * (1 + (r / w) ** 2) ** -b, (2, 2.5, 2.2), DOSES),
    "Schechter": (lambda x, a, s, b: a * (x / s) ** b * exp(-x / s), (2, 3, -0.6), POSITIVE),
    "rotation curve": (
        lambda r, v, c: v * sqrt(1 - c / r * np.arctan(r / c)),
        (200, 1.5),
        POSITIVE,
    ),
    "halo mass": (lambda r, m, s: m * (log(1 + r / s) - r / (r + s)), (5, 2), TIME),
    "microlens": (
        lambda x, u, x0, t: (
            (u**2 + ((x - x0) / t) ** 2 + 2)
            / sqrt((u**2 + ((x - x0) / t) ** 2) * (u**2 + ((x - x0) / t) ** 2 + 4))
        ),
        (0.3, 0.5, 2.5),
        TAILS,
    ),
    "supernova": (
        lambda x, a, x0, f, r: a * exp(-(x - x0) / f) / (1 + exp(-(x - x0) / r)),
        (3, -1.5, 3, 0.5),
        ACROSS,
    ),
    "radial velocity": (
        lambda x, k, p, x0, g: k * sin(2 * pi * (x - x0) / p) + g,
        (30, 7, 0.8, 10),
        ACROSS,
    ),
    "broken power": (
        lambda x, a, c, p, q: a * np.where(x < c, (x / c) ** p, (x / c) ** q),
        (2, 3.1, 0.8, -1.2),
        POSITIVE,
    ),
}
MODELS = DOSE_RESPONSE | SPECTROSCOPY | KINETICS | GROWTH | OPTICS | ASTRONOMY
