"""Elementwise functions in terms of simpler ones, so that they too run in vector lanes.

The transcendental ones reduce their argument and sum a series. They work in double precision, and
are good to a few units in the last place.
"""

import math
from collections.abc import Callable, Sequence

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Shaped

Number = Shaped[Array, ""]
Real = Float[Array, ""]
WIDEST_ANGLE = 1e6
"""Past this the reduction by π/2 would lose digits, and C's library takes over."""
_LN2 = 0.6931471803691238, 1.9082149292705877e-10
_HALF_PI = 1.5707963267341256, 6.077100506303966e-11, 2.0222662487959506e-21
"""Each as a sum, whose leading parts are short enough that their multiples are exact."""
_ROUNDING = 1.5 * 2**52
"""A sum with this is rounded to a whole number, which its last bits then hold."""


def _polynomial(coefficients: Sequence[float], x: Real) -> Real:
    total = lax.full_like(x, coefficients[-1])
    for coefficient in coefficients[-2::-1]:
        total = total * x + coefficient
    return total


def _bits(x: Real) -> Number:
    return lax.bitcast_convert_type(x, np.int64)


def _real(bits: Number) -> Real:
    return lax.bitcast_convert_type(bits, np.float64)


def _rint(x: Real) -> Real:
    return lax.round(x, lax.RoundingMethod.TO_NEAREST_EVEN)


def _power_of_two(exponent: Real) -> Real:
    return _real(_bits(exponent + (_ROUNDING + 1023)) << 52)


def _reduced_exponential(x: Real, lowest: float) -> tuple[Real, Real]:
    """k and exp(r) - 1, where x = k ln 2 + r."""
    x = jnp.where(x < lowest, lowest, jnp.where(x > 710.0, 710.0, x))
    k = _rint(x * (1 / math.log(2)))
    r = x - k * _LN2[0] - k * _LN2[1]
    return k, r + r * r * _polynomial([1 / math.factorial(n) for n in range(2, 14)], r)


def _exp(x: Real) -> Real:
    k, rest = _reduced_exponential(x, -746.0)
    half = jnp.floor(k * 0.5)  # 2^k itself may overflow where the result does not
    return (1 + rest) * _power_of_two(half) * _power_of_two(k - half)


def _expm1(x: Real) -> Real:
    k, rest = _reduced_exponential(x, -40.0)
    half = _power_of_two(k - 1)
    return 2 * (half * rest + (half - 0.5))


def _tanh(x: Real) -> Real:
    fall = _expm1(-2 * abs(x))
    return jnp.where(x < 0, fall, -fall) / (fall + 2)


def _log(x: Real) -> Real:
    """With x = 2^k m and m near 1, log m = 2 artanh((m - 1) / (m + 1))."""
    k = (_bits(x) - int(np.float64(math.sqrt(0.5)).view(np.int64))) >> 52
    m = _real(_bits(x) - (k << 52))
    s, k = (m - 1) / (m + 1), k.astype(x.dtype)
    series = s * _polynomial([2 / (2 * n + 1) for n in range(11)], s * s)
    usual = k * _LN2[0] + (series + k * _LN2[1])
    special = jnp.where(x == 0, -np.inf, jnp.where(x > 0, x, np.nan))
    return jnp.where((x > 0) & (x < np.inf), usual, special)


def _log1p(x: Real) -> Real:
    """The second term is what rounding took from 1 + x."""
    whole = 1 + x
    return _log(whole) + jnp.where((whole > 0) & (x < np.inf), (x - (whole - 1)) / whole, 0.0)


def _sine(x: Real, quarter_turns: int) -> Real:
    k = _rint(x * (2 / math.pi))
    r = x - k * _HALF_PI[0] - k * _HALF_PI[1] - k * _HALF_PI[2]
    odd = r * _polynomial([(-1) ** n / math.factorial(2 * n + 1) for n in range(9)], r * r)
    even = _polynomial([(-1) ** n / math.factorial(2 * n) for n in range(9)], r * r)
    quadrant = _bits(k + _ROUNDING) + quarter_turns
    value = jnp.where(quadrant & 1 == 0, odd, even)
    return jnp.where(quadrant & 2 == 0, value, -value)


def _in_double(function: Callable[[Real], Real]) -> Callable[[Real], Real]:
    return lambda x: function(x.astype(np.float64)).astype(x.dtype)


def _ordinal(x: Number) -> Number:
    """Floating-point numbers as integers of the same order, in which NaN has a place."""
    if x.dtype.kind != "f":
        return x
    bits = lax.bitcast_convert_type(x, f"int{8 * x.dtype.itemsize}")
    return jnp.where(bits < 0, bits ^ np.iinfo(bits.dtype).max, bits)


def _integer_power(x: Number, y: int) -> Number:
    if y < 0:
        return 1 / _integer_power(x, -y)
    if y < 2:
        return x if y else jnp.ones_like(x)
    root = _integer_power(x * x, y // 2)
    return root * x if y % 2 else root


def _round_half_away(x: Real) -> Real:
    whole = jnp.floor(abs(x))
    whole = jnp.where(abs(x) - whole >= 0.5, whole + 1, whole)
    return jnp.where(x < 0, -whole, whole)


def _safe_divisor(x: Number, y: Number) -> Number:
    """XLA defines the two integer divisions on which a processor traps."""
    traps = y == 0
    if x.dtype.kind == "i":
        traps |= (y == -1) & (x == np.iinfo(x.dtype).min)
    return jnp.where(traps, 1, y)


def _integer_quotient(x: Number, y: Number) -> Number:
    return jnp.where(y == 0, ~jnp.zeros_like(x), lax.div(x, _safe_divisor(x, y)))


def _to_integer(x: Real, dtype: np.dtype) -> Number:
    """It saturates, and NaN becomes 0."""
    low, high = np.iinfo(dtype).min, np.iinfo(dtype).max
    inside = jnp.where((x > float(low)) & (x < float(high)), x, 0).astype(dtype)
    low, high = np.asarray(low, dtype), np.asarray(high, dtype)
    return jnp.where(x >= float(high), high, jnp.where(x <= float(low), low, inside))


def _shifted(shift: Callable[[Number, Number], Number], x: Number, y: Number) -> Number:
    """By the whole width or more, as if a bit at a time."""
    last = 8 * x.dtype.itemsize - 1
    fits = (y >= 0) & (y <= last)
    result = shift(x, jnp.where(fits, y, last))
    return jnp.where(fits, result, shift(result, jnp.ones_like(y)))


EXPANSIONS: dict[str, Callable[..., Number]] = {
    "max": lambda x, y: jnp.where((x > y) | (x != x), x, y),
    "min": lambda x, y: jnp.where((x < y) | (x != x), x, y),
    "clamp": lambda low, x, high: lax.min(lax.max(x, low), high),
    "sign": lambda x: jnp.where(x > 0, 1, jnp.where(x < 0, -jnp.ones_like(x), x)),
    "not": lambda x: x ^ np.invert(np.zeros((), x.dtype)),
    "is_finite": lambda x: abs(x) < np.inf,
    "lt_to": lambda x, y: _ordinal(x) < _ordinal(y),
    "le_to": lambda x, y: _ordinal(x) <= _ordinal(y),
    "square": lambda x: x * x,
    "one_minus_square": lambda x: (1 - x) * (1 + x),
    "integer_pow": _integer_power,
    "rsqrt": lambda x: 1 / jnp.sqrt(x),
    "round_half_away": _round_half_away,
    "integer_div": _integer_quotient,
    "integer_rem": lambda x, y: jnp.where(y == 0, x, lax.rem(x, _safe_divisor(x, y))),
    "to_integer": _to_integer,
    "shift_left": lambda x, y: _shifted(lax.shift_left, x, y),
    "shift_right_logical": lambda x, y: _shifted(lax.shift_right_logical, x, y),
    "shift_right_arithmetic": lambda x, y: _shifted(lax.shift_right_arithmetic, x, y),
    "exp": _in_double(_exp),
    "expm1": _in_double(_expm1),
    "tanh": _in_double(_tanh),
    "logistic": _in_double(lambda x: 1 / (1 + _exp(-x))),
    "log": _in_double(_log),
    "log1p": _in_double(_log1p),
    "sin": _in_double(lambda x: _sine(x, 0)),
    "cos": _in_double(lambda x: _sine(x, 1)),
}
"""By the name of JAX's primitive. Within these, a division, conversion or shift is the bare one."""
LIBRARY = {
    *("pow", "tan", "asin", "acos", "atan", "atan2", "sinh", "cosh", "asinh", "acosh", "atanh"),
    *("erf", "erfc", "cbrt", "exp2"),
}
"""These primitives call C's function of the same name, for one member at a time."""
