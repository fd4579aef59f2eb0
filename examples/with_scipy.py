"""SciPy's root finding, quadrature and linear programming, on our densities and gradients."""

import jax
import numpy as np
from scipy import integrate, optimize

import ppl
from ppl import dist
from ppl.models import dataset


@ppl.density(rate=ppl.positive())
def lifetimes(rate, y):
    return dist.Exponential(rate).log_prob(y).sum()


model = lifetimes(y=np.linspace(0.1, 0.9, 20))
prior = dist.Exponential(0.1)

# Your own jit and grad run at JAX's precision, and SciPy's tolerances assume 64 bits.
with jax.enable_x64(True):
    log_likelihood = jax.jit(lambda rate: model.log_density({"rate": rate}))
    score = jax.jit(jax.grad(log_likelihood))

    # Roots: of the score, and of the likelihood's fall from its maximum.
    best = optimize.brentq(score, 0.1, 10)
    floor = log_likelihood(best) - dist.ChiSquared(1).quantile(0.95) / 2
    low, high = (optimize.brentq(lambda r: log_likelihood(r) - floor, best, r) for r in (0.1, 10))
    print(f"rate {best:.5f}, with the 95% likelihood interval ({low:.5f}, {high:.5f})")

    # Quadrature: the posterior's mass and mean.
    def posterior(rate):
        return np.exp(log_likelihood(rate) + prior.log_prob(rate))

    evidence = integrate.quad(posterior, 0, np.inf, epsabs=0)[0]
    mean = integrate.quad(lambda r: r * posterior(r), 0, np.inf, epsabs=0)[0] / evidence
    print(f"log evidence {np.log(evidence):.5f}, posterior mean {mean:.5f}")

# Linear programming: Laplace errors put a kink at the maximum, where gradients are no guide.
# Each residual is split into a positive and a negative part, and their sum is minimised.
mammals = dataset("mammals")
y = np.log(mammals.brain)
x, parts = np.column_stack([np.ones_like(y), np.log(mammals.body)]), np.eye(len(y))
costs = np.r_[0, 0, np.ones(2 * len(y))]
bounds = [(None, None)] * 2 + [(0, None)] * (2 * len(y))
solution = optimize.linprog(costs, A_eq=np.hstack([x, parts, -parts]), b_eq=y, bounds=bounds)
line, scale = solution.x[:2], solution.fun / len(y)
height = dist.Laplace(x @ line, scale).log_prob(y).sum()
print(f"median regression: slope {line[1]:.4f}, log-likelihood {height:.3f}")
