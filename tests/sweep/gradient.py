"""A batch's loss and gradient. As a program it is one of two processes, and prints them."""

import json
import sys

import equinox as eqx
import jax
import numpy as np

from jaxplatoon import simulate, vary
from jaxplatoon.study.build.modules import build
from synthesis.cli.hosts import Hosts
from tests.sweep.studies import small


def loss_and_gradient():
    study = build(small({}, {"platoon.followers": 1, "controller.defence": "none"}))
    amplitudes = np.linspace(5.0, 30.0, 7)  # not a multiple of the devices

    def loss(gains, amplitudes):
        tuned = eqx.tree_at(lambda each: each.controller.gains, study, gains)
        batch = vary(tuned, lambda each: each.attacks[0].amplitude, amplitudes)
        return simulate(batch).metrics.rms_tracking_error.mean()

    both = jax.jit(jax.value_and_grad(loss, (0, 1)))(study.controller.gains, amplitudes)
    return np.concatenate([np.ravel(np.asarray(leaf)) for leaf in jax.tree.leaves(both)]).tolist()


if __name__ == "__main__":
    Hosts(sys.argv[1], 2, int(sys.argv[2])).join()
    print(json.dumps({"devices": jax.device_count(), "numbers": loss_and_gradient()}))
