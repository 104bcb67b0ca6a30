"""A design that is certified may still collide in its own study, since stability keeps no gap."""

import math

import jax

from jaxplatoon.rollout.simulate import simulate
from jaxplatoon.study.build.modules import build
from jaxplatoon.study.io.reader import Source
from synthesis.certificates.checker.certificate import OWN_RUN, Certificate


def with_own_run(certificate: Certificate, source: Source) -> Certificate:
    """With any collision in `not_covered`. Only a verdict with no other caveat needs the run."""
    spec = source.spec
    is_moved = spec.attacks or spec.leader.kind != "cruise" or any(any(x) for _, x in spec.initial)
    is_unqualified = certificate.certified and not certificate.not_covered
    if not (is_moved and is_unqualified) or "collision_freedom" in certificate.proved:
        return certificate
    with jax.enable_x64(True):
        metrics = simulate(build(source), trajectory=False).metrics
    if not math.isfinite(time := float(metrics.collision_time)):
        return certificate
    words = f"{OWN_RUN}follower {int(metrics.collision_follower)} collides at {time:g} s"
    return certificate.model_copy(update={"not_covered": [words]}).sealed()
