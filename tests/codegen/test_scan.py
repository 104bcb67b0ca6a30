"""The compiled loop, under each of JAX's transformations, against `lax.scan`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxplatoon.codegen import runtime
from jaxplatoon.codegen.scan import scan
from jaxplatoon.codegen.search import rank
from jaxplatoon.codegen.translate import translate

pytestmark = pytest.mark.skipif(bool(runtime.unavailable()), reason="no native kernels here")

STEPS, SIZE = 36, 6
RANDOM = np.random.default_rng(0)
GIVEN = tuple(map(RANDOM.standard_normal, ((SIZE,), (SIZE, 2), (400,))))


def stepper(gains, table, extra=jnp.tanh):
    """A chain with a delay line, a table of inputs, a maximum and a counter."""

    def step(carry, number):
        x, ring, peak, count = carry
        ahead = jnp.append(jnp.asarray(table)[3 * number], x[:-1, 0])
        force = extra(gains * (ahead - x[:, 0])) - jnp.clip(ring[(number - 5) % 8], -0.5, 0.5)
        x = x + 0.1 * jnp.stack([x[:, 1], force], axis=1)
        carry = (
            x,
            ring.at[number % 8].set(x[:, 1]),
            jnp.maximum(peak, force),
            count + (force[0] > 0),
        )
        return carry, jnp.where(number % 2, -1, number // 2), force

    return step


def start(x):
    return x, jnp.zeros((8, SIZE)), jnp.zeros(SIZE), jnp.zeros((), int)


def ours(gains, x, table, **options):
    result = scan(stepper(gains, table), start(x), STEPS, STEPS // 2, {SIZE}, **options)
    assert result.obstacle == options.get("obstacle")
    return result.carry, result.tables


def theirs(gains, x, table):
    step = stepper(gains, table)
    carry, rows = jax.lax.scan(lambda c, k: step(c, k)[::2], start(x), jnp.arange(STEPS))
    return carry, rows[::2]


def loss(run):
    def of(*given):
        (x, _, peak, _), forces = run(*given)
        return (x**2).sum() + peak.sum() + jnp.sin(forces).sum()

    return of


def batch(size):
    return GIVEN[0] + np.linspace(0, 1, size)[:, None]


TRANSFORMS = {
    "value": lambda run: run(*GIVEN),
    "vmap": lambda run: jax.vmap(run, (0, None, None))(batch(19), *GIVEN[1:]),
    "vmap twice": lambda run: jax.vmap(
        lambda x: jax.vmap(run, (0, None, None))(batch(3), x, GIVEN[2]), 2
    )(np.stack([GIVEN[1], -GIVEN[1]], axis=2)),
    "grad": lambda run: jax.grad(loss(run), (0, 1, 2))(*GIVEN),
    "grad of a part": lambda run: jax.grad(lambda g: run(g, *GIVEN[1:])[0][0][0, 0])(GIVEN[0]),
    "grad of vmap": lambda run: jax.grad(
        lambda *given: jax.vmap(loss(run), (0, None, None))(*given).std(), (0, 1, 2)
    )(batch(9), *GIVEN[1:]),
    "vmap of grad": lambda run: jax.vmap(jax.grad(loss(run), 2), (0, None, None))(
        batch(3), *GIVEN[1:]
    ),
    "jacfwd": lambda run: jax.jacfwd(lambda g: run(g, *GIVEN[1:])[1])(GIVEN[0]),
    "hessian": lambda run: jax.hessian(loss(run))(*GIVEN),
    "grad of grad": lambda run: jax.grad(lambda g: jax.grad(loss(run))(g, *GIVEN[1:])[0])(GIVEN[0]),
    "checkpoint": lambda run: jax.grad(jax.checkpoint(loss(run)))(*GIVEN),
}


def assert_same(one, other):
    jax.tree.map(lambda x, y: np.testing.assert_allclose(x, y, rtol=1e-11, atol=1e-13), one, other)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", TRANSFORMS)
def test_it_is_lax_scan(name):
    assert_same(*(jax.jit(lambda run=run: TRANSFORMS[name](run))() for run in (ours, theirs)))


def test_it_needs_no_jit_and_runs_the_same_under_xla():
    expected = TRANSFORMS["grad"](theirs)
    assert_same(TRANSFORMS["grad"](ours), expected)
    assert_same(TRANSFORMS["grad"](lambda *given: ours(*given, obstacle="a test")), expected)


def test_an_unknown_primitive_is_named_and_runs_under_xla():
    step = stepper(*map(jnp.asarray, GIVEN[::2]), extra=jnp.sort)
    result = scan(step, start(GIVEN[1]), STEPS, STEPS // 2, {SIZE})
    assert result.obstacle == "the step uses the primitive 'sort'"
    expected = jax.lax.scan(lambda c, k: step(c, k)[::2], start(GIVEN[1]), jnp.arange(STEPS))[0]
    assert_same(result.carry, expected)


def test_a_search_finds_any_value_after_any_other():
    tables = np.sort(RANDOM.integers(0, 30, (11, 40)).astype(float))
    values = RANDOM.choice([*range(-1, 32), 7.5, np.nan, np.inf, -np.inf], (11, STEPS))

    def ranks(table, values):
        return scan(lambda _, k: ((), k, rank(table, values[k])), (), STEPS, STEPS).tables

    expected = (tables[:, None] <= values[..., None]).sum(axis=-1)
    np.testing.assert_array_equal(jax.vmap(ranks)(tables, values), expected)
    np.testing.assert_array_equal(ranks(*map(jnp.asarray, (tables[0], values[0]))), expected[0])


def test_what_branches_and_inner_loops_change_in_place_is_read_nowhere_else():
    def step(carry, number):
        a, b, c, d = carry
        is_due = (d[0] * 7 + number) % 3 < 1.5
        a, b = jax.lax.cond(is_due, lambda: (a + b[::-1], b - a), lambda: (a, a))

        def twice(total, _):  # `c` is a constant of the outer loop, and starts the inner one
            return total + jax.lax.scan(lambda x, _: (x / 2, None), c, length=2)[0], None

        c = jax.lax.scan(twice, jnp.ones(SIZE), length=2)[0]
        return (a / 2, b / 2, c, jax.lax.cond(is_due, lambda: d[::-1], lambda: d) + d), number, a

    def native(start):
        return scan(step, tuple(start), 9, 9, {SIZE})[:2]

    def plain(start):
        return jax.lax.scan(lambda c, k: step(c, k)[::2], tuple(start), jnp.arange(9))

    starts = RANDOM.standard_normal((13, 4, SIZE))
    assert_same(jax.vmap(native)(starts), jax.vmap(plain)(starts))


def test_a_shifted_read_of_a_long_chain_is_one_load():
    def shifted(x):
        return jnp.append(0.0, x[:-1]) * x

    graph = translate(jax.make_jaxpr(shifted)(np.zeros(500)), {500})
    assert sum(node.op == "select" for node in graph.nodes) == 1


def test_machine_code_that_is_cut_short_is_compiled_again(tmp_path, monkeypatch):
    monkeypatch.setattr(runtime, "_cache_file", lambda digest: tmp_path / digest)
    runtime._cache("digest", b"some code")
    assert runtime._cached("digest") == b"some code"
    (tmp_path / "digest").write_bytes((tmp_path / "digest").read_bytes()[:-1])
    assert runtime._cached("digest") is None
