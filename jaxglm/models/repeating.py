"""Rows with frequency weights, written out as often as they count, for whatever knows nothing of those."""

import dataclasses

import jax
import numpy as np

from jaxglm.design.frames import Frame
from jaxglm.engine.matrix.chunks import Chunk, padded, spans
from jaxglm.errors import InputError
from jaxglm.models.prepare import Prepared
from jaxglm.models.state import FitState
from jaxglm.runtime.memory import memory_bytes
from jaxglm.runtime.parts import Parts

_SHARE_OF_MEMORY = 0.25
_WORKING_COLUMNS = 24
"""Beside the model's variables: the response, weights and offset, and what a question computes from them."""


def _added_bytes(frame: Frame) -> float:
    if frame.repeats is None:
        return 0.0
    columns = sum(np.prod(getattr(value, "shape", ())[1:]) for value in frame.values.values())
    # Each variable is held twice: as it is, and encoded.
    return float(8 * (_WORKING_COLUMNS + 2 * columns) * (frame.repeats.sum() - frame.size))


def repeated_frames(frames: Parts[Frame], purpose: str) -> Parts[Frame]:
    if (needed := frames.sum(_added_bytes)) > _SHARE_OF_MEMORY * memory_bytes():
        raise InputError(
            f"{purpose} must repeat each row as often as `freq_weights` says, which would take about "
            f"{needed / 1e9:,.1f} GB, too much of this machine's memory. Use a sample of the rows."
        )
    return frames.map(Frame.repeated)


def _repeated_chunks(chunks: list[Chunk], frame: Frame) -> list[Chunk]:
    if not chunks:
        return []
    assert frame.repeats is not None
    pieces = [
        jax.tree.map(lambda array, rows=chunk.rows: array[..., :rows], chunk.columns) for chunk in chunks
    ]
    columns = jax.tree.map(lambda *arrays: np.concatenate(arrays, axis=-1), *pieces)
    columns = columns._replace(repeats=np.sign(columns.repeats))  # rows that were set aside stay so
    order = np.repeat(np.arange(frame.size), frame.repeats)

    def chunk_of(rows: np.ndarray) -> Chunk:
        return Chunk(len(rows), jax.tree.map(lambda array: padded(array[..., rows], array.dtype), columns))

    return [chunk_of(order[span]) for span in spans(len(order))]


def _has_repeats(prepared: Prepared) -> bool:
    return prepared.recipe.selection.frequencies is not None and prepared.before_repeating is None


def repeated_rows(prepared: Prepared, purpose: str) -> Prepared:
    if not _has_repeats(prepared):
        return prepared
    read = prepared.read._replace(frames=repeated_frames(prepared.frames, purpose), size=prepared.rows)
    design = prepared.encoded.design.with_chunks(_repeated_chunks, prepared.frames)
    encoded = dataclasses.replace(prepared.encoded, design=design)
    return dataclasses.replace(prepared, read=read, encoded=encoded, before_repeating=prepared)


def repeated_state(state: FitState, purpose: str) -> FitState:
    """The same solution. Its information and statistics are sums over the rows, so they stay as they are."""
    if not _has_repeats(state.prepared):
        return state
    prepared = repeated_rows(state.prepared, purpose)
    solution = state.solution
    remaining = prepared.encoded.design
    if solution.directions:
        remaining = solution.design.with_chunks(_repeated_chunks, state.prepared.frames)
    return dataclasses.replace(
        state,
        prepared=prepared,
        likelihood=state.likelihood.on(prepared.encoded.design),
        solution=dataclasses.replace(solution, objective=solution.objective.on(remaining)),
    )
