"""The observers of `BatchedExpm`: filters of each attack source, and of each link's noise."""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxplatoon.model.fusion import stored, total
from jaxplatoon.model.study import Study
from jaxplatoon.rollout.batch import Batch, Piece
from jaxplatoon.rollout.integrators.batching import mixed, select_mode, widened

States = Float[Array, "channel n stream batch"]
Residual = Float[Array, "channel node*picked stream batch"]


def noise_cells(study: Study) -> int:
    return max(round(study.run.output_step / study.noise.period), 1) if study.noise else 1


def on_links(
    weights: Float[Array, "source link #batch"], streams: list[Float[Array, "... stream batch"]]
) -> Float[Array, "... link batch"]:
    """What the sources give each link, plus its own noise, if any."""
    return sum(streams[1:], mixed(weights, streams[0]))


class Stretch(eqx.Module):
    """What the observers start from, and are given, in each interval of a stretch."""

    index: Int[Array, " step"]
    pattern: Int[Array, "step #batch"]
    states: list[Float[Array, "step channel n stream batch"]]
    sources: Float[Array, "step node source packet #batch"]
    leader: Float[Array, "step node 3 #batch"] | None


class Intervals(eqx.Module):
    """One interval of one member in each lane. `known` holds each observer table's columns."""

    pattern: Int[Array, " lane"]
    known: list[Float[Array, "channel column stream*lane"]]
    weights: Float[Array, "source link lane"]
    leader: Float[Array, "node 3 lane"] | None


@dataclasses.dataclass(frozen=True)
class Filters:
    """`tables` has one table for the attacks' sources and, with noise, one for the links."""

    batch: Batch
    tables: list[Float[Array, "pattern column channel row"]]
    weights: Float[Array, "source link #batch"]

    def start(self) -> list[States]:
        observer = self.batch.member(0).observer
        shape = observer.channels.shape if observer else (1, 0)
        streams = self.weights.shape[: len(self.tables)]
        return [jnp.zeros((*shape, count, self.batch.size)) for count in streams]

    def step(
        self,
        states: list[States],
        index: Int[Array, ""],
        pattern: Int[Array, " #batch"],
        sources: Float[Array, "node source packet #batch"],
    ) -> tuple[list[States], list[Residual]]:
        inputs = [sources]
        if self.batch.study.noise:
            # Read a stretch at a time, the samples would leave the cache.
            inputs.append(_noise(self.batch, index))
        stepped = [
            _filtered(*each, pattern) for each in zip(self.tables, states, inputs, strict=True)
        ]
        return [state for state, _ in stepped], [residual for _, residual in stepped]

    def gathered(
        self, stretch: Stretch, index: Int[Array, " lane"], member: Int[Array, " lane"]
    ) -> Intervals:
        step = jnp.clip(index - stretch.index[0], 0, stretch.index.size - 1)

        def own(leaf: Float[Array, "step ... #batch"]) -> Float[Array, "... lane"]:
            return jnp.moveaxis(leaf.at[step, ..., member].get(mode="clip"), 0, -1)

        inputs = [own(stretch.sources)]
        if self.batch.study.noise:
            inputs.append(_gathered_noise(self.batch, index, member))
        return Intervals(
            own(stretch.pattern),
            list(map(_columns, map(own, stretch.states), inputs)),
            self.weights.at[..., member].get(mode="clip"),
            jax.tree.map(own, stretch.leader),
        )


def _by_channel(
    inputs: Float[Array, "point stream packet #batch"], channels: int
) -> Float[Array, "column channel stream #batch"]:
    points, streams, packet, size = inputs.shape
    split = inputs.reshape(points, streams, packet // channels, channels, size)
    return split.transpose(0, 2, 3, 1, 4).reshape(
        points * packet // channels, channels, streams, size
    )


def _columns(
    state: States, inputs: Float[Array, "point stream packet #batch"]
) -> Float[Array, "channel column stream*batch"]:
    channels, _, streams, size = state.shape
    given = widened(_by_channel(inputs, channels), size).swapaxes(0, 1)
    both = jnp.concatenate([state, given], axis=1)
    return both.reshape(*both.shape[:2], streams * size)


def _filtered(
    table: Float[Array, "pattern column channel row"],
    state: States,
    inputs: Float[Array, "point stream packet #batch"],
    pattern: Int[Array, " #batch"],
) -> tuple[States, Residual]:
    channels, states, *_ = state.shape
    own = stored(select_mode(table[..., None], pattern))
    columns = [*state.swapaxes(0, 1), *stored(_by_channel(inputs, channels))]

    def rows(entries: Float[Array, "column channel row #batch"]) -> States:
        pairs = zip(entries, columns, strict=True)
        return total(each[:, :, None] * column[:, None] for each, column in pairs)

    return rows(own[:, :, :states]), rows(own[:, :, states:])


def _noise_window(
    batch: Batch, index: Int[Array, ""], first: Int[Array, ""] | int, count: int
) -> Float[Array, "#member point link packet"]:
    """Unscaled, from an interval's start to its end, for `count` members. Read where it lies."""
    noise, cells = batch.study.noise, noise_cells(batch.study)
    if isinstance(batch, Piece) and batch.varies(lambda s: s.noise and s.noise.samples):
        noise, first = batch.share.noise, batch.first + first
    assert noise is not None
    samples = noise.samples.reshape(-1, *noise.samples.shape[-3:])
    sizes = min(count, len(samples)), cells + 1, *samples.shape[2:]
    return jax.lax.dynamic_slice(samples, (first, index * cells, 0, 0), sizes)


def _deviations(batch: Batch) -> Float[Array, "packet #batch"]:
    assert batch.study.noise is not None
    return jnp.atleast_2d(batch.study.noise.deviations).T


def _noise(batch: Batch, index: Int[Array, ""]) -> Float[Array, "point link packet #batch"]:
    return jnp.moveaxis(_noise_window(batch, index, 0, batch.size), 0, -1) * _deviations(batch)


def _gathered_noise(
    batch: Batch, index: Int[Array, " lane"], member: Int[Array, " lane"]
) -> Float[Array, "point link packet lane"]:
    """In one slice for each lane. Taking the member first would copy all its samples."""
    window = jax.vmap(lambda index, member: _noise_window(batch, index, member, 1)[0], out_axes=-1)
    return window(index, member) * _deviations(batch).at[:, member].get(mode="clip")
