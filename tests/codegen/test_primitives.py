"""Each primitive of the code generator against XLA, at ties, NaN and the infinities too."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from jaxplatoon.codegen import elementwise, runtime
from jaxplatoon.codegen.kernel import Kernel
from jaxplatoon.codegen.translate import translate

pytestmark = pytest.mark.skipif(bool(runtime.unavailable()), reason="no native kernels here")

RANDOM = np.random.default_rng(0)
EDGES = [0.0, 1.0, -1.0, 0.5, -0.5, 2.5, -2.5, 3.5, 1e-30, 1e30, -1e30, np.inf, -np.inf, np.nan]
REALS = np.concatenate(
    [
        EDGES,
        [
            709.7,
            710.0,
            -700.0,
            -750.0,
            1e6 - 1,
            1e6 + 1,
            3e15,
            np.pi,
            1 - 1e-9,
            0.49999999999999994,
        ],
        RANDOM.standard_normal(300) * 10.0 ** RANDOM.uniform(-8, 3, 300),
    ]
)


def natively(function, *arguments, rolled=(), axes=0):
    """`function` of one member, over the batch. It fails rather than fall back on XLA."""
    axes = [axes] * len(arguments) if axes == 0 else axes
    members = [x if axis is None else x[0] for x, axis in zip(arguments, axes, strict=True)]
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(*members)
    translate(closed, rolled)
    kernel = Kernel.of(closed, frozenset(rolled))
    results = jax.jit(jax.vmap(kernel, axes) if 0 in axes else kernel)(*arguments)
    return jax.tree.unflatten(jax.tree.structure(shapes), results)


def assert_as_xla(function, *arguments, rolled=(), axes=0, rtol=1e-14, atol=0.0):
    ours = natively(function, *arguments, rolled=rolled, axes=axes)
    theirs = jax.jit(jax.vmap(function, axes) if axes == 0 or 0 in axes else function)(*arguments)
    for (path, one), other in zip(
        jax.tree.leaves_with_path(ours), jax.tree.leaves(theirs), strict=True
    ):
        name = jax.tree_util.keystr(path)
        assert (one.dtype, one.shape) == (other.dtype, other.shape), name
        if one.dtype.kind == "f":
            np.testing.assert_allclose(one, other, rtol=rtol, atol=atol, err_msg=name)
        else:
            np.testing.assert_array_equal(one, other, err_msg=name)


UNARY = "neg abs sqrt floor ceil sign is_finite square rsqrt exp expm1 tanh logistic log log1p sin "
UNARY += "cos tan asin acos atan sinh cosh asinh acosh atanh erf erfc cbrt exp2"
BINARY = "add sub mul div rem max min lt le eq ne gt ge"
BITWISE = "bitwise_and bitwise_or bitwise_xor shift_left shift_right_logical shift_right_arithmetic"


def unary(x):
    results = {name: getattr(lax, name)(x) for name in UNARY.split()}
    results |= {f"x^{y}": lax.integer_pow(x, y) for y in (-2, 0, 1, 2, 5)}
    results |= {each.name: lax.round(x, each) for each in lax.RoundingMethod}
    kinds = ("int32", "int64", "uint32", "bool", "float32", "float64")
    return results | {kind: x.astype(kind) for kind in kinds}


@pytest.mark.parametrize(("dtype", "rtol"), [("float64", 5e-13), ("float32", 2e-5)])
def test_functions_of_one_real(dtype, rtol):
    values = REALS if dtype == "float64" else REALS[~(abs(abs(REALS) - 100) < 20)]
    assert_as_xla(unary, values.astype(dtype), rtol=rtol, atol=1e-300 if rtol < 1e-9 else 1e-37)


def test_the_series_are_good_to_a_few_units_in_the_last_place():
    x = np.concatenate([RANDOM.uniform(-700, 700, 4000), RANDOM.standard_normal(4000)])
    names = ("exp", "expm1", "tanh", "sin", "cos")
    ours = natively(lambda x: [*(getattr(jnp, name)(x) for name in names), jnp.log(abs(x))], x)
    for values, expected in zip(
        ours, [*(getattr(np, n)(x) for n in names), np.log(abs(x))], strict=True
    ):
        np.testing.assert_allclose(values, expected, rtol=8e-16)


def test_functions_of_two_reals():
    x, y = np.array(list(itertools.product([*EDGES, 0.3, -7.1], repeat=2))).T

    def binary(x, y):
        results = {name: getattr(lax, name)(x, y) for name in [*BINARY.split(), "pow", "atan2"]}
        ordered = jnp.searchsorted(jnp.stack([x, x]), y), jnp.searchsorted(x[None], y, side="right")
        return (
            results,
            ordered,
            lax.clamp(x, y, 1.0),
            jnp.where(x < y, x, y),
            x % y,
            jnp.nan_to_num(x),
        )

    assert_as_xla(binary, x, y, rtol=1e-13)


@pytest.mark.parametrize("dtype", ["int32", "int64", "uint32", "uint8"])
def test_functions_of_integers(dtype):
    limits = np.iinfo(dtype)
    values = np.append(
        np.array([0, 1, -1, 2, 7, -7, 31, 32, 64]).astype(dtype),
        np.array([limits.min, limits.max], dtype),
    )
    x, y = np.array(list(itertools.product(values, repeat=2)), dtype).T

    def binary(x, y):
        results = {name: getattr(lax, name)(x, y) for name in f"{BINARY} {BITWISE}".split()}
        converted = [x.astype(kind) for kind in ("float64", "float32", "int8", "int64", "bool")]
        logic = (x < y) ^ (x > 1), ~(x < y), (x < y).astype(float)
        return results, converted, logic, ~x, -x, abs(x), jnp.sign(x), x // y, x % y

    assert_as_xla(binary, x, y)


def arranged(x, y):
    """`x` is 5 by 3, and `y` is 3 by 5."""
    order = np.array([4, 0, 0, 2, 1])
    return {
        "layout": [
            x.T + y,
            x.reshape(3, 5) * y,
            x[::-1, 1:] - 1,
            x[::2],
            jnp.tile(x, (2, 1)),
            jnp.roll(x, 1, 0) - x,
        ],
        "joins": [
            jnp.concatenate([x[1:], y[:1, :3]]) * x,
            jnp.stack([x, y.T], 1),
            jnp.split(y, [2], 1),
            jnp.unstack(x),
        ],
        "pad": lax.pad(x, y[0, 0], [(-1, 2, 1), (1, -1, 0)]),
        "sums": [x.sum(), x.sum(0) + y.sum(1), x.sum(1), x.prod(0), x - x.mean(0), x[:0].sum(0)],
        "extremes": [
            x.max(),
            x.min(0),
            x.max(1),
            x.argmax(0),
            x.argmin(1),
            (x > 0).any(0),
            (x > 0).all(),
        ],
        "running": [jnp.cumsum(x, 0), lax.cummax(y, 0, reverse=True), jnp.cumprod(x, 1)],
        "products": [x @ y, y @ x, jnp.einsum("ij,ji->i", x, y), jnp.outer(x[:, 0], y[:, 1])],
        "known indices": [
            x[order] * x,
            x.at[order].add(y.T),
            x.at[1, 2].set(y[0, 0]),
            jax.ops.segment_sum(x, order, 5),
            jax.ops.segment_max(x, order, 5),
        ],
        "constants": x * np.arange(15.0).reshape(5, 3) + jnp.arange(5)[:, None] + jnp.eye(5, 3),
    }


@pytest.mark.parametrize("rolled", [(), (5,), (3, 5)])
def test_layouts_reductions_and_products(rolled):
    x, y = RANDOM.integers(-3, 4, (11, 5, 3)) / 2, RANDOM.integers(-3, 4, (11, 3, 5)) / 2
    x[0, 1, 1], x[1, 0, 2], x[2, 4, 0] = np.nan, np.inf, -np.inf
    assert_as_xla(arranged, x, y, rolled=rolled)


def indexed(table, small, one, each):
    rows = jnp.arange(5)
    return {
        "reads": [
            table[one],
            table[each],
            table[each, rows],
            small[one],
            small[each],
            table.T[1, one],
        ],
        "modes": [
            table.at[each].get(mode="fill", fill_value=-9.0),
            table.at[each].get(mode="clip"),
        ],
        "slices": [
            lax.dynamic_slice(table, (one, one), (2, 3)),
            lax.dynamic_update_slice(table, small[:2, None], (one, one)),
        ],
        "writes": [
            table.at[one].set(1.0),
            table.at[each, rows].set(small[0]),
            table.at[each].add(table[:5]),
            small.at[one].set(7.0),
            small.at[each].add(1.0),
        ],
        "read back": table.at[one].set(1.0).at[3].add(2.0)[each],
        "gradient": jax.grad(lambda table: (table[one] * table[each]).sum() + table[one + 1, 2])(
            table
        ),
    }


@pytest.mark.parametrize(
    ("rows", "axes"), [(9, (0, 0, 0, 0)), (300, (0, None, None, 0)), (9, (None,) * 4)]
)
def test_indices_that_are_known_only_as_it_runs(rows, axes):
    given = RANDOM.standard_normal((13, rows, 5)), RANDOM.standard_normal((13, 3))
    given += np.arange(-6, 7) * (rows // 4), RANDOM.integers(-rows - 2, rows + 2, (13, 5))
    given = [x[7] if axis is None else x for x, axis in zip(given, axes, strict=True)]
    assert_as_xla(indexed, *given, rolled=(5,), axes=axes, atol=1e-14)


def controlled(x, count):
    def halved(value):
        return lax.while_loop(lambda c: abs(c[0]) > 0.1, lambda c: (c[0] / 2, c[1] + 1), (value, 0))

    def shuffle(carry, row):
        first, second = carry
        return (jnp.roll(second, 1) + row, first[::-1] * 0.5 + first[0]), first.sum() * second

    def nested(carry, _):
        return lax.scan(lambda c, k: (c.at[k].add(c[k - 1]), c[0]), carry, jnp.arange(5))

    return {
        "while": [
            halved(x[0]),
            jax.vmap(halved)(x),
            lax.fori_loop(0, count, lambda k, c: c * x + k, x),
        ],
        "cond": [
            lax.cond(x[0] > 0, lambda: jnp.roll(x, 1), lambda: x - x.sum()),
            lax.switch(count, [jnp.sin, jnp.abs, jnp.negative], x),
        ],
        "scan": [
            lax.scan(shuffle, (x, -x), jnp.outer(jnp.arange(4.0), x), reverse=each)
            for each in (False, True)
        ],
        "nested": lax.scan(nested, x, length=3),
        "calls": [
            jax.nn.relu(x),
            jax.checkpoint(jnp.tanh)(x),
            jax.nn.softplus(x),
            jax.nn.gelu(x),
            jax.nn.softmax(x),
        ],
    }


@pytest.mark.parametrize("rolled", [(), (5,)])
def test_loops_and_branches_that_differ_among_the_members(rolled):
    given = 3 * RANDOM.standard_normal((19, 5)), RANDOM.integers(-1, 5, 19)
    assert_as_xla(controlled, *given, rolled=rolled, rtol=1e-12, atol=1e-14)


def test_no_elementwise_primitive_is_left_untested():
    tested = {*f"{UNARY} {BINARY} {BITWISE}".replace("bitwise_", "").split(), "pow", "atan2", "not"}
    tested |= {"clamp", "integer_pow", "round", "select_n", "convert_element_type", "add_any"}
    inner = {"round_half_away", "integer_div", "integer_rem", "to_integer", "bitcast_convert_type"}
    assert elementwise.ELEMENTWISE - tested == inner | {"lt_to", "le_to", "one_minus_square"}
