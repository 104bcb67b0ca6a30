"""What attacks on distant links add to a gap, from small storages that add up along the chain."""

import dataclasses

import numpy as np
from flint import arb, fmpq, fmpq_mat

from synthesis.certificates.checker.design import Design
from synthesis.certificates.checker.exact import (
    Witness,
    identity,
    is_semidefinite,
    listed,
    matrix,
    positive_matrix,
    rational,
    require,
    twice_symmetric,
)

NEAR = 8
"""The links this near to a follower have shares of their own. The rest are distant."""
MOST_STORAGES = 24
Rates = list[fmpq_mat]
"""By mode."""


@dataclasses.dataclass(frozen=True)
class Storage:
    """A follower's x^T P x is at most the sum, over links at a distance d >= `NEAR`, of rho^d times
    the energy of that link's signal, with the past discounted at rate `alpha`.
    """

    alpha: fmpq
    rho: fmpq
    P: fmpq_mat

    def output(self, headway: fmpq) -> arb:
        """The squared spacing error for each unit of storage; with no headway, the squared gap."""
        row = matrix([[1, -headway, 0, 0]])
        return arb((row * self.P.inv() * row.transpose())[0, 0])

    def peak(self, headway: fmpq, follower: int) -> arb:
        """Under signals of unit size on all its distant links. Followers count from 1."""
        rho = arb(self.rho)
        total = (rho**follower - rho**NEAR) / arb(self.alpha * (self.rho - 1))
        return (self.output(headway) * total).sqrt().upper()

    def variance(self, follower: int) -> arb:
        """Of the gap, under white signals of unit intensity on those links."""
        return (self.output(fmpq(0)) * arb(self.rho) ** (follower - 1)).upper()


def follower_rate(design: Design, mode: int, rates: fmpq_mat, inlets: fmpq_mat) -> fmpq_mat:
    """Of [gap, speed, acceleration, filter, speed ahead], from those, the acceleration ahead and w.

    `rates` and `inlets` are those of a `Drive`.
    """
    k1, k2, k3 = (k / design.lags[mode] for k in design.gains[mode])
    ahead, lag = 3 + rates.ncols(), design.lags[mode]
    rate = np.full((ahead + 1, ahead + 2 + inlets.ncols()), fmpq(0))
    rate[:3, :3] = [[0, -1, 0], [0, 0, 1], [k1, -k2 - k1 * design.headway, -k3 - 1 / lag]]
    rate[:3, ahead : ahead + 2], rate[ahead, ahead + 1] = [[1, 0], [0, 0], [k2, k3]], 1
    rate[2:ahead, 3:ahead], rate[2:ahead, ahead + 2 :] = rates.tolist(), inlets.tolist()
    return fmpq_mat(rate.tolist())


def stages(design: Design, rates: Rates, inlets: Rates) -> list[Rates]:
    """By distance: the near followers, which only pass motion on, and then any distant one."""
    quiet = [follower_rate(design, mode, fmpq_mat(1, 0), fmpq_mat(1, 0)) for mode in design.modes]
    driven = [follower_rate(design, mode, rates[mode], inlets[mode]) for mode in design.modes]
    return [*[quiet] * NEAR, driven]


def signals(size: int) -> tuple[slice, slice, slice, slice]:
    """Where the state, the own speed and acceleration, those ahead, and w lie among the columns."""
    return slice(size), slice(1, 3), slice(size - 1, size + 1), slice(size + 1, None)


def checked_storage(chain: list[Rates], given: Witness) -> Storage:
    """In each stage and mode, dV/dt + alpha V + T_behind(own) <= rho T(ahead) + |w|^2."""
    alpha, rho = rational(given["alpha"]), rational(given["rho"])
    require(alpha > 0 and rho > 1, "alpha or rho is out of range")
    Ts = [positive_matrix(rows, 2, "T") for rows in listed(given["T"], NEAR, "T")]
    Ps = [
        positive_matrix(rows, rates[0].nrows(), "P")
        for rows, rates in zip(listed(given["P"], len(chain), "P"), chain, strict=True)
    ]
    for rates, P, behind, T in zip(chain, Ps, [fmpq_mat(2, 2), *Ts], [*Ts, Ts[-1]], strict=True):
        unit = identity(rates[0].ncols()).tolist()
        state, own, ahead, drive = (
            fmpq_mat(unit[each] or [[0] * len(unit)]) for each in signals(P.nrows())
        )
        supply = ahead.transpose() * T * ahead * rho - own.transpose() * behind * own
        supply += drive.transpose() * drive - state.transpose() * P * state * alpha
        for rate in rates:
            holds = is_semidefinite(supply - twice_symmetric(state.transpose() * P * rate))
            require(holds, "the storage of the distant links can rise")
    return Storage(alpha, rho, Ps[0])
