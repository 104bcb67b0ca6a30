"""The verb `linearise`."""

import dataclasses
import numbers
import warnings
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float

from jaxplatoon.errors import InputError
from jaxplatoon.linearisation.delays import HIGHEST_ORDER, Pade, mean_delays
from jaxplatoon.linearisation.dynamics import Dynamics
from jaxplatoon.linearisation.notes import notes_on
from jaxplatoon.linearisation.system import Linearisation, without_rounding
from jaxplatoon.model.controller import LinkFeedback
from jaxplatoon.model.part import is_own
from jaxplatoon.model.study import Study
from jaxplatoon.rollout.memory import require_memory
from jaxplatoon.study.io.reader import PathLike
from jaxplatoon.study.load import load

NEARBY = 1e-8
"""How far to each side of the equilibrium a law's slope is read, to find a corner there."""


def linearise(
    study: Study | PathLike = "paper",
    mode: int = 1,
    *,
    pade: int = 3,
    auxiliary_mode: int | None = None,
    plugins: Any = (),
) -> Linearisation:
    """The closed loop about steady cruising, with the powertrain mode frozen.

    It is the Jacobian of the vector field that `simulate` runs, always in double precision. The
    result's `notes` say how each delay, limit and guard of the study was treated.

    Args:
        study: a loaded study, with any law, or a path or a preset's name.
        mode: the powertrain mode, from 1.
        pade: the order of the Padé approximant for each delay and hold. 0 leaves them out.
        auxiliary_mode: includes the observer, frozen in this mode, from 1. By default the observer
            is left out, since it converges only by switching and takes no part without an attack.
            A link's inputs are then the estimation error, and not the attack.
        plugins: they hold the classes that a study file names, as for `load`.

    Warns:
        UserWarning: if the law has a corner at steady cruising, or does not hold it.

    Examples:
        >>> linear = jaxplatoon.linearise(jaxplatoon.load("paper"), mode=1)
        >>> bool(linear["acceleration_1", "disturbance_1"].poles().real.max() < 1e-9)
        True
    """
    study = study if isinstance(study, Study) else load(study, plugins=plugins)
    study.require_runnable()
    estimator = None if study.auxiliary else study.observer
    guards = [
        (x, getattr(alike, x)) for _, alike in study.variants() for x in ("fallback", "safety")
    ]
    for name, part in [("observer", estimator), *guards]:
        if is_own(part):  # ours do nothing in steady cruising, and so are left out
            raise InputError(
                f"linearise: has no linear model of your own {type(part).__name__}, which acts at "
                f"samples. To leave it out, pass dataclasses.replace(study, {name}=None)."
            )
    _require_whole("mode", mode, 1, len(study.platoon.lags))
    _require_whole("pade", pade, 0, HIGHEST_ORDER)
    if auxiliary_mode is not None:
        if study.auxiliary is None:
            raise InputError("auxiliary_mode: this study runs no observer. Leave it out.")
        _require_whole("auxiliary_mode", auxiliary_mode, 1, study.auxiliary.modes)
    smooth, delays = _smooth(study, keep_observer=auxiliary_mode is not None), mean_delays(study)
    attack = "estimation_error" if study.observer and not smooth.observer else "attack"
    with jax.enable_x64(True):
        dynamics = Dynamics(
            smooth,
            jnp.eye(1, len(study.platoon.lags), mode - 1),
            jnp.asarray((auxiliary_mode or 1) - 1),
            {path: jnp.asarray(delay) for path, delay in delays.items() if pade},
            Pade.of(max(pade, 1)),
        )
        states, inputs, outputs = map(tuple, dynamics.names(attack))
        size = len(states) + max(len(inputs), len(outputs))
        require_memory(100.0 * size**2, "This linearisation", "Take fewer followers.")
        rate, jacobian, bend = map(np.asarray, _differentiated(dynamics))
    if not np.isfinite(jacobian).all():
        raise InputError(
            "The loop has no finite derivative at steady cruising. If the study leaves out its "
            "gains, add them or run `tune`. In a law of your own, look for a root or a norm of 0."
        )
    doubts = _doubts(study, rate, bend)
    for doubt in doubts:
        warnings.warn(doubt, stacklevel=2)
    notes = (*doubts, *notes_on(study, delays, pade, auxiliary_mode))
    (A, B), (C, D) = (np.hsplit(rows, [len(states)]) for rows in np.vsplit(jacobian, [len(states)]))
    whole = Linearisation(A, B, C, D, states, inputs, outputs, int(mode), notes)
    return _without_jerk(_relative_to_leader(whole))


def _require_whole(name: str, value: Any, least: int, most: int) -> None:
    is_whole = isinstance(value, numbers.Integral) and not isinstance(value, bool)
    if not (is_whole and least <= int(value) <= most):
        raise InputError(f"{name}: should be a whole number from {least} to {most}, not {value!r}.")


def _trims(study: Study) -> bool:
    return isinstance(study.controller, LinkFeedback) and study.controller.trim


def _smooth(study: Study, keep_observer: bool) -> Study:
    law = dataclasses.replace(study.controller, trim=False) if _trims(study) else study.controller
    return dataclasses.replace(
        study,
        platoon=study.platoon.unconstrained(),
        controller=law,
        observer=study.observer if keep_observer else None,
        attacks=(),
        events=(),
        radio=study.radio and dataclasses.replace(study.radio, drift=None, message=None),
        noise=None,
        source=None,  # so that studies which differ in their numbers share one compilation
    )


@eqx.filter_jit
def _differentiated(
    dynamics: Dynamics,
) -> tuple[Float[Array, " rate"], Float[Array, "state+output state+input"], Float[Array, ""]]:
    """At cruising: the followers' rates, the Jacobian, and the share by which a slope jumps."""
    cruising = dynamics.cruising()
    point, unravel = ravel_pytree(cruising)

    def slope(offset: Array, direction: Array) -> Array:
        return jax.jvp(
            lambda x: ravel_pytree(dynamics(*unravel(x)))[0], (point + offset,), (direction,)
        )[1]

    oblique = np.random.default_rng(0).standard_normal((1, point.size))
    offsets = jnp.concatenate([NEARBY * oblique, -NEARBY * oblique, jnp.zeros((point.size,) * 2)])
    slopes = jax.vmap(slope)(offsets, jnp.concatenate([oblique, oblique, jnp.eye(point.size)]))
    jacobian = slopes[2:].T
    jumps = abs(slopes[:2] - oblique @ jacobian.T) / (1 + abs(jacobian).sum(axis=1))
    rate = dynamics(*cruising)[0]["loop"]
    return ravel_pytree((rate.followers, rate.memory, rate.vehicles))[0], jacobian, jumps.max()


def _doubts(
    study: Study, rate: Float[np.ndarray, " rate"], bend: Float[np.ndarray, ""]
) -> list[str]:
    """The reasons for which small motions may not follow the linear system."""
    doubts = {
        "MSR drops the largest deviation, however small, so it has no linearisation. This is the "
        "law with every link kept.": _trims(study) and study.graph.degrees.max() > 1,
        "Steady cruising, with the law's initial state, is no equilibrium of this law. This is "
        "the Jacobian there.": not abs(rate).max() < 1e-9,
        "The law has a corner at steady cruising, so its slope depends on the side. This is the "
        "one that JAX gives.": not bend < 1e-4,
    }
    return [doubt for doubt, applies in doubts.items() if applies]


def _relative_to_leader(system: Linearisation) -> Linearisation:
    """Measures each state from its steady value X w at the leader's position and speed, w.

    With dw/dt = S w, that is A X + A_w = X S. The leader's two integrators then drive no other
    state, so a transfer function between accelerations has no pole at zero to cancel.
    """
    A, B, C = system.A.copy(), system.B.copy(), system.C.copy()
    own, S, drive = A[2:, 2:], A[:2, :2], A[2:, :2]

    def solve(wanted: Float[np.ndarray, " state"]) -> Float[np.ndarray, " state"]:
        x = scipy.linalg.lstsq(own, wanted, cond=1e-13, lapack_driver="gelsy")[0]  # pyright: ignore[reportOptionalSubscript]
        return without_rounding(x, abs(x).max())

    per_position = solve(-drive[:, 0])
    X = np.column_stack([per_position, solve(per_position - drive[:, 1])])
    # Any X is a valid change of coordinates. If there is no steady value, a drive remains.
    largest = abs(X).max(axis=0)
    A[2:, :2] = without_rounding(own @ X + drive - X @ S, abs(A[2:]).sum(1)[:, None] * largest)
    C[:, :2] = without_rounding(C[:, :2] + C[:, 2:] @ X, abs(C).sum(1)[:, None] * largest)
    B[2:] -= X @ B[:2]
    return dataclasses.replace(system, A=A, B=B, C=C)


def _without_jerk(system: Linearisation) -> Linearisation:
    """The jerk is da/dt. Where it enters as B_j da/dt, the state x - B_j a needs only a."""
    a, j = (system.inputs.index(f"leader_{name}") for name in ("acceleration", "jerk"))
    B, D = system.B.copy(), system.D.copy()
    B[:, a] += system.A @ B[:, j]
    D[:, a] += system.C @ B[:, j]
    improper = [name for name, gain in zip(system.outputs, D[:, j], strict=True) if gain]
    notes = [f"{name} is no output, since it follows the leader's jerk." for name in improper]
    system = dataclasses.replace(system, B=B, D=D, notes=(*system.notes, *notes))
    outputs = [name for name in system.outputs if name not in improper]
    others = [name for name in system.inputs if not name.startswith("leader_")]
    return system[outputs, ["leader_acceleration", *others]]
