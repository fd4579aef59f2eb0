"""Problems with known answers, and checks whose tolerance is the Monte Carlo error."""

import contextlib
import warnings

import jax
import numpy as np

import ppl
from ppl import models
from ppl.inference import mcse

# Each comparison of a right answer fails with probability 6e-5.
Z = 4.0

CAESAREAN_MEAN = [-1.096, 0.607, 1.198, -1.908]
CAESAREAN_SD = [0.218, 0.247, 0.255, 0.266]


def caesarean():
    d = models.dataset("caesarean")
    x = np.column_stack([np.ones(7), d.planned, d.risk, d.antibiotics])
    return models.probit(x=x, y=d.infections, trials=d.births)


def coal():
    d = models.dataset("coal")
    return models.change_point(time=d.year, y=d.disasters)


def assert_within(value, truth, se, rounding=0.0):
    """`rounding` is the uncertainty of the reference value itself."""
    gap, allowed = np.abs(np.asarray(value) - truth), Z * np.asarray(se) + rounding
    assert np.all(gap <= allowed), f"{value} is not within {allowed} of {truth}"


def assert_mean(draws, truth, rounding=0.0):
    draws = np.asarray(draws, float)
    assert_within(draws.mean(axis=(0, 1)), truth, mcse(draws), rounding)


def assert_sd(draws, truth, rounding=0.0):
    assert_within(draws.std(axis=(0, 1)), truth, mcse(draws, "sd"), rounding)


def assert_estimate(estimate, truth, rounding=0.0):
    assert_within(estimate.value, truth, estimate.se, rounding)


@contextlib.contextmanager
def quietly():
    """For runs too short to be free of problems, where those are not the point."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ppl.InferenceWarning)
        yield


@contextlib.contextmanager
def compilations():
    """A list that gains an entry for each program that XLA compiles."""
    events = []

    def listen(event, *args, **kwargs):
        if event.endswith("backend_compile_duration"):
            events.append(kwargs.get("fun_name"))

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield events
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)
