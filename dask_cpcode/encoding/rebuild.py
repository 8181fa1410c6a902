"""Peeling a lost piece out of the other positions' pieces."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping

import numpy as np
import scipy.sparse

from dask_cpcode.codes.base import Code
from dask_cpcode.encoding import tiles
from dask_cpcode.encoding.layout import group_count
from dask_cpcode.encoding.pieces import Piece, encode
from dask_cpcode.stripes import blocks
from dask_cpcode.stripes.blocks import Block

#: The entries of a sparse tile that are decoded at a time.
_BATCH_ENTRIES = 2**21


def rebuild(
    code: Code, dtype: np.dtype, position: int, pieces: Mapping[int, Piece]
) -> Piece:
    """The piece of ``position``, from pieces of the same tile that suffice."""
    if position in pieces:
        return pieces[position]
    sample = next(iter(pieces.values()))
    facts = sample.facts
    if sample.integers is not None:
        exact = {at: piece.integers.astype(np.int64) for at, piece in pieces.items()}  # type: ignore[union-attr]
        block = _decode(code, exact, facts.rows)
        tile = tiles.prepare(block, dtype, code, facts.first_column)
        return encode(dataclasses.replace(tile, facts=facts), code, position)

    floats = _decode(code, {at: p.floats for at, p in pieces.items()}, facts.rows)
    piece = encode(tiles.Tile(floats, None, facts), code, position)
    if facts.witness is not None:
        piece.drift = float(abs(tiles.witness(floats, code) - facts.witness).max())
    return piece


def _decode(code: Code, held: Mapping[int, Block], rows: int) -> Block:
    groups = group_count(rows, code)
    sample = next(iter(held.values()))
    columns = sample.shape[1]
    if not isinstance(sample, np.ndarray):
        return _decode_sparse(code, held, (rows, columns))
    answers = {
        at: block.reshape(groups, code.job_count(at), columns)
        for at, block in held.items()
    }
    decoded = _decode_cleanly(code, answers)
    return decoded.reshape(groups * code.group_rows, columns)[:rows]


def _decode_cleanly(code: Code, answers: Mapping[int, np.ndarray]) -> np.ndarray:
    """Decode, and turn what is only rounding error back into zeros."""
    decoded = code.decode(answers)
    if decoded.dtype.kind == "i" or code.suffices_plainly(answers.keys()):
        return decoded
    levels = [
        abs(answer).max(axis=1, keepdims=True) / code.job_sizes(at).max()
        for at, answer in answers.items()
    ]
    noise = 4 * code.amplification * np.finfo(decoded.dtype).eps
    decoded[abs(decoded) < min(noise, 1e-4) * np.max(levels, axis=0)] = 0
    return decoded


def _decode_sparse(
    code: Code, held: Mapping[int, Block], shape: tuple[int, int]
) -> Block:
    """Decode only the columns in use in each group, each as a group of its own."""
    width = max(shape[1], 1)
    entries = {}
    for at, block in held.items():
        coo = block.tocoo()
        group, job = np.divmod(coo.row.astype(np.int64), code.job_count(at))
        places = group * width + coo.col
        order = places.argsort()
        entries[at] = (places[order], job[order], coo.data[order])
    used = np.unique(np.concatenate([places for places, _, _ in entries.values()]))

    dtype = next(iter(held.values())).dtype
    found = [(used[:0], used[:0], np.empty(0, dtype))]
    step = max(1, _BATCH_ENTRIES // code.group_rows)
    for start in range(0, len(used), step):
        batch = used[start : start + step]
        answers = {}
        for at, (places, job, data) in entries.items():
            part = slice(*places.searchsorted([batch[0], batch[-1] + 1]))
            answers[at] = np.zeros((len(batch), code.job_count(at), 1), dtype)
            answers[at][batch.searchsorted(places[part]), job[part], 0] = data[part]
        decoded = _decode_cleanly(code, answers)[:, :, 0]
        which, row = np.nonzero(decoded)
        group, column = np.divmod(batch[which], width)
        found.append((group * code.group_rows + row, column, decoded[which, row]))
    row, column, data = map(np.concatenate, zip(*found, strict=True))
    real = row < shape[0]
    block = scipy.sparse.csr_array((data[real], (row[real], column[real])), shape)
    return blocks.compact(block)
