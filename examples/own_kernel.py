"""A kernel of one's own, on a robust regression of mammals' brain weight on body weight.

Barker's proposal takes a normal step in each coordinate, and favours the sign that leads uphill.
`sample` gives it what the built-in kernels get: constraints, chains, warm-up and diagnostics.
"""

import jax
import jax.numpy as jnp
import numpy as np

import ppl
from ppl import dist
from ppl.inference import Kernel, State, mcse, plots, sample
from ppl.models import dataset


class Barker(Kernel):
    unconstrained = True  # be handed a flat vector of reals, with Jacobians in its density

    def init(self, log_density, position):
        value, gradient = jax.value_and_grad(log_density)(position)
        return State(position, value, gradient, tuning=jnp.log(0.1))  # the log of the step size

    def step(self, key, state, log_density):
        size, sign, test = jax.random.split(key, 3)
        move = jnp.exp(state.tuning) * jax.random.normal(size, state.position.shape)
        forward = jax.random.bernoulli(sign, jax.nn.sigmoid(move * state.gradient))
        move = jnp.where(forward, move, -move)
        new = self.init(log_density, state.position + move)._replace(tuning=state.tuning)

        back, forth = (jax.nn.log_sigmoid(x) for x in (-move * new.gradient, move * state.gradient))
        log_ratio = new.log_density - state.log_density + jnp.sum(back - forth)
        accept = jnp.where(jnp.isnan(log_ratio), 0, jnp.exp(jnp.minimum(log_ratio, 0)))
        taken = jax.random.uniform(test) < accept
        return jax.tree.map(lambda a, b: jnp.where(taken, a, b), new, state), {"accept": accept}

    def adapt(self, state, stats, clock):
        return state._replace(
            tuning=state.tuning + (stats["accept"] - 0.5) / (clock.step + 1) ** 0.6
        )


@ppl.model
def allometry(m, body, brain):
    size = np.log(body)
    level = m.sample("level", dist.Normal(0, 10))
    exponent = m.sample("exponent", dist.Normal(0, 2))
    scale = m.sample("scale", dist.HalfNormal(2))
    line = level + exponent * (size - size.mean())
    m.observe("log_brain", dist.StudentT(4, line, scale), np.log(brain))


mammals = dataset("mammals")
model = allometry(mammals.body, mammals.brain)
fits = {"Barker": sample(model, Barker(), draws=10_000, seed=0), "NUTS": sample(model, seed=1)}
print(fits["Barker"], end="\n\n")

# A new kernel earns trust by agreeing with an old one. `calibrate` is a sterner test.
for name, fit in fits.items():
    print(f"{name:>6}: the exponent is {fit['exponent'].mean():.4f} ± {mcse(fit['exponent']):.4f}")

plots.rank(fits["Barker"]).savefig("own_kernel.png")
