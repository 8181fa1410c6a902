"""Decodes a missing piece of rows from the other pieces of its stripe.

A worker does this to heal an array whose source is not at hand, and in a pass over the
rows, to stand in for a late worker. Any k pieces of the stripe suffice. Integers come
back exactly, and floats with rounding error.

A *slot* is a piece's place in its stripe, and a *strip* is the rows of one slot. A
*group* has a few rows of every strip, and decodes independently of the others.
"""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
import scipy.sparse

from dask_cpcode._codes.base import Code
from dask_cpcode._stripes import blocks, parity, scaling
from dask_cpcode._stripes.blocks import Block
from dask_cpcode._stripes.layout import PieceKind, Stripe
from dask_cpcode._stripes.pieces import Parity, Piece, Rows

#: The entries of a stripe that are decoded at a time.
_BATCH_ENTRIES = 2**21


def rebuild(
    stripe: Stripe,
    slot: int,
    kind: PieceKind,
    dtype: np.dtype,
    pieces: Mapping[int, Piece],
) -> Rows:
    """Return the rows of ``slot``, from k or more other pieces by slot."""
    sample = next(piece for piece in pieces.values() if isinstance(piece, Parity))
    given = {
        at: piece.coded if isinstance(piece, Parity) else piece.joined()
        for at, piece in pieces.items()
    }
    everything = range(max(stripe.heights))
    return Rows.of(rebuild_run(stripe, slot, kind, dtype, sample, everything, given))


def rows_for_run(stripe: Stripe, kind: PieceKind, slot: int, run: range) -> range:
    """Return the rows of the piece in ``slot`` that `rebuild_run` needs for a run."""
    if slot in stripe.row_slots:
        return run
    code = stripe.code_of(kind)
    first, jobs = run.start // code.strip_length, code.job_count(slot)
    return range(first * jobs, (first + code.group_count(len(run))) * jobs)


def rebuild_run(
    stripe: Stripe,
    slot: int,
    kind: PieceKind,
    dtype: np.dtype,
    sample: Parity,
    run: range,
    given: Mapping[int, Block],
) -> Block:
    """Return one run of the rows of ``slot``, which starts where a group does.

    Groups decode independently, so a large piece can be rebuilt a run at a time.
    ``given`` has `rows_for_run` of k or more other pieces, by slot. ``sample`` is any
    whole piece of the stripe's parity, for its exponents and odd rows.
    """
    code, strip = stripe.code_of(kind), stripe.strip_of(slot)
    exponents, working = sample.exponents, parity.dtype_of(kind, dtype)
    height = code.group_count(len(run)) * code.strip_length
    sparse = scipy.sparse.issparse(sample.coded)
    held = {}
    for at, block in given.items():
        if at in stripe.parity_slots:
            held[at] = block.astype(working, copy=False)
            continue
        block = scipy.sparse.csr_array(block) if sparse else block
        own = None if exponents is None else exponents[stripe.strip_of(at), run.start :]
        held[at] = parity.scaled_strip(block, own, working, height)

    count = len(range(stripe.heights[strip])[run.start : run.stop])
    shape = (count, sample.coded.shape[1])
    rows = (_decode_sparse if sparse else _decode_dense)(code, held, strip, shape)
    if exponents is not None:
        rows = _unscaled(rows, exponents, strip, run.start, sample.odd)
    kept = blocks.float_dtype(dtype) if sparse and dtype == np.float16 else dtype
    return rows.astype(kept, copy=False)


def _unscaled(
    rows: Block, exponents: np.ndarray, strip: int, start: int, odd: Block
) -> Block:
    """Undo the scaling of rows from ``start`` on, and put their odd rows back."""
    own = exponents[strip, start : start + rows.shape[0]]
    by = scaling.factors(own, 1, rows.dtype)
    if isinstance(rows, np.ndarray):
        rows = scaling.scaled(rows, by)
    else:
        rows.data *= np.repeat(by, np.diff(rows.indptr))
        rows.eliminate_zeros()
    if (marked := np.flatnonzero(own == scaling.ODD)).size:
        earlier = np.count_nonzero(exponents[strip, :start] == scaling.ODD)
        places = scaling.odd_rows(exponents, strip)[earlier:][: marked.size]
        order = np.arange(len(own))
        order[marked] = len(own) + places
        rows = blocks.stack([rows, odd])[order]
    return rows


def _decode_dense(
    code: Code, held: Mapping[int, Block], strip: int, shape: tuple[int, int]
) -> Block:
    """Decode one strip from dense pieces by slot, a band of columns at a time."""
    at, sample = next(iter(held.items()))
    groups = sample.shape[0] // code.job_count(at)
    rows = np.empty((groups, code.strip_length, shape[1]), sample.dtype)
    for band in blocks.slabs(shape[1], groups * code.group_rows, _BATCH_ENTRIES):
        across = slice(band.start, band.stop)
        answers = {
            at: np.asarray(block[:, across]).reshape(
                groups, code.job_count(at), len(band)
            )
            for at, block in held.items()
        }
        rows[:, :, across] = _decode_cleanly(code, answers, strip)
    return rows.reshape(groups * code.strip_length, shape[1])[: shape[0]]


def _decode_cleanly(
    code: Code, answers: Mapping[int, np.ndarray], strip: int
) -> np.ndarray:
    """Decode one strip, and turn what is only rounding error back into zeros."""
    decoded = code.decode(answers)[:, strip :: code.k]
    if decoded.dtype.kind == "i":
        return decoded
    row_sizes = [
        abs(answer).max(axis=1, keepdims=True) / code.job_sizes(at).max()
        for at, answer in answers.items()
    ]
    noise = 4 * code.amplification * np.finfo(decoded.dtype).eps
    decoded[abs(decoded) < min(noise, 1e-4) * np.max(row_sizes, axis=0)] = 0
    return decoded


def _decode_sparse(
    code: Code, held: Mapping[int, Block], strip: int, shape: tuple[int, int]
) -> Block:
    """Decode one strip from sparse pieces by slot, without making them dense.

    Each column that a group has entries in is decoded as a group of its own.
    """
    width = max(shape[1], 1)
    entries = {}
    for at, block in held.items():
        coo = scipy.sparse.coo_array(block)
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
        decoded = _decode_cleanly(code, answers, strip)[:, :, 0]
        which, row = np.nonzero(decoded)
        group, column = np.divmod(batch[which], width)
        found.append((group * code.strip_length + row, column, decoded[which, row]))
    row, column, data = map(np.concatenate, zip(*found, strict=True))
    real = row < shape[0]
    block = scipy.sparse.csr_array((data[real], (row[real], column[real])), shape)
    return blocks.compact(block)
