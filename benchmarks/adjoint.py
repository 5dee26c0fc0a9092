"""The reference that a derivative-free method is judged by: 4D-Var with JAX's adjoint of SPEEDY.

It minimises the cost of `TR4DEnKF`, with the model's noise added to R, by L-BFGS preconditioned
with B. The window grows in stages, since the adjoint of convection is of little use over days.
"""

from collections import deque
from functools import cache

import jax
import numpy as np
import xarray as xr

from xda.models import speedy_core

NAMES = ["vorticity", "divergence", "temperature", "specific_humidity", "surface_pressure"]
STEPS_PER_TIME, HOURS_PER_TIME = 6, 3
DYNAMICS = 6  # the first arrays of a carry. The physics' own state, after them, is held fixed.
ROUGHNESS = 0.02  # a step may raise the cost by this share: a strict descent stalls on convection


def stacked(data):
    """``(..., layer, lat, lon)``, as the core holds it."""
    layers = [data[name].values for name in NAMES]
    return np.concatenate([*layers[:-1], layers[-1][..., None, :, :]], axis=-3)


def labelled(fields, like):
    parts = dict(zip(NAMES, [*np.split(fields[:32], 4), fields[32]], strict=True))
    return like.copy(data=parts)


@cache
def pieces():
    """The start, one step and the output, each giving its pull-back too; and what applies one."""
    speedy_core.load()  # sets JAX's threads and its cache
    core = speedy_core.trace()

    def split(carry):
        return carry[:DYNAMICS], carry[DYNAMICS:]

    def start(fields, *clock):
        return jax.vjp(lambda x: split(core.start(x, *clock)), fields, has_aux=True)

    def step(state, rest):
        return jax.vjp(lambda x: split(core.advance(x + rest, 1)[0]), state, has_aux=True)

    def output(state, rest):
        return jax.vjp(lambda x: core.advance(x + rest, 0)[1], state)

    return *map(jax.jit, (start, step, output)), jax.jit(lambda pull, to: pull(to)[0])


class FourDVar:
    def __init__(self, twin, *, with_noise=True):
        self.like, self.covariance, self.model = twin.background, twin.covariance, twin.model
        self.background, self.times = stacked(twin.background), twin.forecast.time.values
        self.values, self.variance = gridded(twin.observations, twin.forecast)
        self.with_noise = with_noise
        seconds = int(self.times[0].astype("datetime64[s]").astype(np.int64))
        self.clock = [np.int32(each) for each in divmod(seconds, 86400)]

    def times_b(self, fields, inverse=False):
        apply = self.covariance.solve if inverse else self.covariance.multiply
        return stacked(apply(labelled(fields, self.like)))

    def precision(self, count):
        """``R⁻¹`` of the first ``count`` times, and 0 where nothing is observed."""
        variance = self.variance[:count]
        if self.with_noise:
            z = 0.1 * stacked(self.covariance.sample(self.like, np.random.default_rng(0)))
            ahead, centre, behind = (
                stacked(self.model(labelled(self.background + each, self.like), self.times[:count]))
                for each in (z, 0, -z)
            )
            variance = variance + ((ahead + behind - 2 * centre) ** 2).mean(-1, keepdims=True) / 3
        return 1 / variance

    def cost(self, fields, precision):
        """``J`` over as many times as ``precision`` has, and its gradient."""
        start, step, output, apply = pieces()
        pulled = self.times_b(fields - self.background, inverse=True)
        cost = np.vdot(pulled, fields - self.background) / 2
        state, first, rest = start(fields.astype("f4"), *self.clock)
        tape = []
        for time, weights in enumerate(precision):
            pulls = []
            for _ in range(STEPS_PER_TIME if time else 0):
                state, pull, rest = step(state, rest)
                pulls.append(pull)
            seen, pull = output(state, rest)
            misfit = np.asarray(seen) - self.values[time]
            cost += np.vdot(misfit * weights, misfit) / 2
            tape.append((apply(pull, (misfit * weights).astype("f4")), pulls))
        total = [np.zeros_like(each) for each in state]
        for forcing, pulls in reversed(tape):
            total = [one + other for one, other in zip(total, forcing, strict=True)]
            for pull in reversed(pulls):
                total = apply(pull, total)
        return cost, pulled + np.asarray(apply(first, total))

    def iterates(self, stages, memory=30):
        """The state after each gradient. ``stages`` are pairs of hours and of gradients."""
        precision = self.precision(max(hours for hours, _ in stages) // HOURS_PER_TIME + 1)
        state, pairs = self.background, deque(maxlen=memory)
        for hours, gradients in stages:
            weights = precision[: hours // HOURS_PER_TIME + 1]
            pairs.clear()
            cost, gradient = self.cost(state, weights)
            yield labelled(state, self.like)
            length, direction = 1.0, self.direction(gradient, pairs, cost)
            for _ in range(gradients - 1):
                step = length * direction
                new_cost, new_gradient = self.cost(state + step, weights)
                if new_cost < (1 + ROUGHNESS) * cost and np.isfinite(new_gradient).all():
                    if np.vdot(step, change := new_gradient - gradient) > 0:
                        pairs.append((step, change, self.times_b(change)))
                    state, cost, gradient = state + step, new_cost, new_gradient
                    length, direction = 1.0, self.direction(gradient, pairs, cost)
                else:
                    length *= 0.3
                yield labelled(state, self.like)

    def direction(self, gradient, pairs, cost):
        """The two-loop recursion, from a multiple of ``B``."""
        if not pairs:
            downhill = -self.times_b(gradient)
            return downhill * 0.3 * cost / -np.vdot(downhill, gradient)
        q, shares = -gradient, []
        for step, change, _ in reversed(pairs):
            shares.append(np.vdot(step, q) / np.vdot(step, change))
            q = q - shares[-1] * change
        step, change, spread = pairs[-1]
        r = self.times_b(q) * np.vdot(step, change) / np.vdot(change, spread)
        for (step, change, _), share in zip(pairs, reversed(shares), strict=True):
            r += step * (share - np.vdot(change, r) / np.vdot(step, change))
        return r


def gridded(observations, like):
    """The values and their variances, which are infinite where nothing is observed."""
    table = observations.to_dataframe()
    values, variances = xr.zeros_like(like), xr.full_like(like, np.inf)
    for name, rows in table.groupby("variable", observed=True):
        at = tuple(like.indexes[dim].get_indexer(rows[dim], "nearest") for dim in like[name].dims)
        values[name].values[at], variances[name].values[at] = rows["value"], rows["std"] ** 2
    return stacked(values), stacked(variances)
