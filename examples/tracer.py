"""A two-tissue compartment model for a PET tracer, and its volume of distribution.

The data are simulated, so the truth is known. Tracer enters tissue from plasma at the rate K1 and
leaves at k2; it binds at k3 and comes free at k4. The volume of distribution, the ratio of tissue
to plasma at equilibrium, is VT = K1 / k2 * (1 + k3 / k4). The data fix it far better than k3 or k4.
"""

import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import ppl
from ppl import dist
from ppl.inference import plots, predict, sample

# The plasma curve, taken as known: a sum of exponentials, in kBq/mL and minutes.
HEIGHTS, DECAYS = np.array([-110.0, 90.0, 14.0, 6.0]), np.array([4.0, 1.5, 0.15, 0.012])
DURATIONS = np.repeat([0.5, 1.0, 2.0, 5.0, 10.0], [6, 3, 2, 6, 8])  # of the scan's frames
MINUTES = np.cumsum(DURATIONS) - DURATIONS / 2
TRUTH = {"K1": 0.3, "k2": 0.15, "k3": 0.06, "k4": 0.04}


def tissue(t, K1, k2, k3, k4):
    """The plasma curve convolved with the tissue's response, which is two exponentials."""
    total = k2 + k3 + k4
    gap = jnp.sqrt(total**2 - 4 * k2 * k4)
    slow, fast = (total - gap) / 2, (total + gap) / 2

    def washout(rate):
        terms = (jnp.exp(-DECAYS * t[:, None]) - jnp.exp(-rate * t[:, None])) / (rate - DECAYS)
        return terms @ HEIGHTS

    return K1 / gap * ((k3 + k4 - slow) * washout(slow) + (fast - k3 - k4) * washout(fast))


def volume(K1, k2, k3, k4):
    return K1 / k2 * (1 + k3 / k4)


@ppl.model
def two_tissue(m, minutes, durations, activity=None):
    rates = {name: m.sample(name, dist.LogNormal(np.log(0.1), 1)) for name in TRUTH}
    noise = m.sample("noise", dist.HalfNormal(2))  # in a frame of one minute
    m.record("VT", volume(**rates))
    m.observe("activity", dist.Normal(tissue(minutes, **rates), noise / durations**0.5), activity)


errors = np.random.default_rng(0).normal(0, 0.8 / DURATIONS**0.5)
activity = np.asarray(tissue(MINUTES, **TRUTH)) + errors
fit = sample(two_tissue(MINUTES, DURATIONS, activity), seed=0)
print(f"Simulated data, from {TRUTH}\n\n{fit}")
low, middle, high = np.quantile(fit["VT"], [0.025, 0.5, 0.975])
print(
    f"\nVT = {middle:.2f} mL/cm3 (95%: {low:.2f} to {high:.2f}); the truth is {volume(**TRUTH):.2f}"
)

figure, axes = plt.subplots(1, 3, figsize=(11, 3.3), width_ratios=[3, 2, 2], layout="constrained")
band = np.quantile(predict(fit)["activity"], [0.025, 0.975], axis=(0, 1))
axes[0].fill_between(MINUTES, *band, alpha=0.3, linewidth=0, label="95% predictive interval")
axes[0].plot(MINUTES, activity, "k.", label="simulated scan")
axes[0].set(xlabel="minutes", ylabel="activity in tissue, kBq/mL")
axes[0].legend()
plots.pairs(fit, ["k3", "k4"], ax=axes[1])
plots.density(fit, "VT", ax=axes[2])
axes[2].axvline(volume(**TRUTH), color="black", label="truth")
axes[2].legend()
axes[2].set_xlabel("mL/cm³")
figure.savefig("tracer.png")
