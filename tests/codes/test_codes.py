"""The codes against the paper's values, with no Dask."""

import hashlib
import itertools
import math
from fractions import Fraction
from functools import partial

import numpy as np
import pytest
from helpers import normal

from dask_cpcode._codes import cross_parity, peeling
from dask_cpcode._codes.base import gains
from dask_cpcode._codes.cross_parity import CrossParity, generator, overhang
from dask_cpcode._codes.quaternion import Quaternion, search
from dask_cpcode._codes.reed_solomon import ReedSolomon
from dask_cpcode._codes.sizing import CODES, CodeRequest

ALL_SIZES = [(n, k) for n in range(1, 10) for k in range(1, n + 1)]
EPS = np.finfo(float).eps
#: The missing positions at which the quaternion code has its amplification.
WORST_SETS = {
    (20, 18): [(5, 14)],
    (20, 16): [(7, 11, 13, 15)],
    (20, 12): [(1, 2, 6, 8, 11, 13, 17, 18)],
}


def encode(code, rows):
    return {at: code.table(at) @ rows for at in range(code.n)}


def without(answers, missing):
    return {at: answer for at, answer in answers.items() if at not in missing}


def draw_floats(shape, dtype, seed):
    real, imaginary = np.random.default_rng(seed).standard_normal((2, *shape))
    return (real + 1j * imaginary if np.dtype(dtype).kind == "c" else real).astype(
        dtype
    )


def failure_sets(code):
    for count in range(code.stragglers + 1):
        yield from itertools.combinations(range(code.n), count)


def test_the_generator_of_the_paper():
    polynomials = [
        [np.trim_zeros(p, "b").tolist() for p in row] for row in generator(4, 2)
    ]
    assert polynomials == [
        [[0, 1], [-1, -1], [1], []],
        [[0, 1, 1], [-1, -1, -1], [], [1]],
    ]


def test_the_jobs_of_the_first_figure():
    figure = [
        (1, [{0, 4}, {1, 4, 5}, {2, 5, 6}, {3, 6, 7}, {7}]),
        (-1, [{0, 4}, {0, 1, 4, 5}, {1, 2, 4, 5, 6}, {2, 3, 5, 6, 7}, {3, 6, 7}, {7}]),
        (1, [{0}, {1}, {2}, {3}]),
        (1, [{4}, {5}, {6}, {7}]),
    ]
    block_of_row = [0, 4, 1, 5, 2, 6, 3, 7]  # We interleave the paper's blocks.
    for position, (sign, jobs) in enumerate(figure):
        expected = [[sign * (block in job) for block in block_of_row] for job in jobs]
        assert CrossParity(4, 2, 8).table(position).tolist() == expected


def test_the_opening_example_is_cp_3_2():
    code = CrossParity.design(3, 2, None, 1000)
    tables = [code.table(position).tolist() for position in range(3)]
    assert tables == [[[-1, -1]], [[1, 0]], [[0, 1]]]


@pytest.mark.parametrize(
    ("n", "k", "storage", "extra", "group_rows"),
    [
        (4, 2, 0.75, 2, 8),
        (5, 2, 0.6, 4, 40),
        (7, 4, 0.3, 8, 160),
        (6, 4, None, 4, 128),
        (12, 8, 1.25 / 8, 25, 800),
        (20, 16, 1.25 / 16, 49, 3136),
    ],
)
def test_group_size_from_storage(n, k, storage, extra, group_rows):
    assert overhang(n, k) == extra
    code = CodeRequest(storage=storage).codes("cp", n, n, k, 50 * group_rows, False)[0]
    assert code.group_rows == group_rows


@pytest.mark.parametrize("k", range(1, 20))
def test_coefficient_bounds(k):
    assert abs(generator(k + 2, k)).max() == 1
    largest = abs(generator(k + 3, k)[:, :3]).max(axis=(0, 2))
    assert largest.tolist() == [(k - 1) // 2 + 1, k, k // 2 + 1]


@pytest.mark.parametrize(("n", "k"), [*ALL_SIZES, (20, 16), (128, 120)])
def test_the_generator_meets_every_parity_check(n, k):
    G = generator(n, k).astype(object)
    for slope in range(n - k):
        sums = np.zeros((k, G.shape[2] + slope * n), object)
        for position in range(n):
            sums[:, slope * position : slope * position + G.shape[2]] += G[:, position]
        assert not sums.any()


@pytest.mark.parametrize(("n", "k"), ALL_SIZES)
def test_every_line_of_jobs_sums_to_zero(n, k):
    code = CrossParity(n, k, 5 * k)
    for slope in range(n - k):
        lines = np.zeros((n * n + 5 + slope * n, code.group_rows), int)
        for position, strip in enumerate(code.strips()):
            lines[np.array(strip) + slope * position] += code.table(position)
        assert not lines.any()


@pytest.mark.parametrize(("n", "k"), ALL_SIZES)
@pytest.mark.parametrize("strip_length", [1, 11])
def test_every_failure_set_peels_exactly(n, k, strip_length):
    code = CrossParity(n, k, strip_length * k)
    rows = np.random.default_rng(0).integers(-(2**63), 2**63, (2, code.group_rows, 2))
    answers = encode(code, rows)
    for missing in failure_sets(code):
        np.testing.assert_array_equal(code.decode(without(answers, missing)), rows)


def both_sides(code, weights, answers):
    """The weighted sum of the rows, by the decoder and by its transpose."""
    moved = code.decode_transposed(weights, answers.keys())
    assert all(moved[at].dtype == weights.dtype for at in moved)
    assert all(moved[at].shape == answers[at].shape for at in moved)
    return (
        (weights * code.decode(answers)).sum(axis=1),
        np.sum([(moved[at] * answers[at]).sum(axis=1) for at in moved], axis=0),
    )


@pytest.mark.parametrize(("n", "k"), [size for size in ALL_SIZES if size[0] <= 7])
@pytest.mark.parametrize("strip_length", [1, 11])
def test_the_transposed_peeling_is_exact_in_wrapping_integers(n, k, strip_length):
    code = CrossParity(n, k, strip_length * k)
    draw = partial(np.random.default_rng(0).integers, -(2**63), 2**63)
    weights = draw((2, code.group_rows, 2))
    answers = {at: draw((2, code.job_count(at), 2)) for at in range(n)}
    for missing in failure_sets(code):
        sums = both_sides(code, weights, without(answers, missing))
        np.testing.assert_array_equal(*sums)


@pytest.mark.parametrize("scheme", CODES)
@pytest.mark.parametrize("dtype", ["f4", "f8", "c8", "c16"])
@pytest.mark.parametrize(("n", "k"), [(1, 1), (3, 3), (4, 1), (5, 3), (6, 3)])
def test_the_transposed_decoder_is_the_adjoint(scheme, dtype, n, k):
    code = CODES[scheme].design(n, k, None, 30)
    weights = draw_floats((3, code.group_rows, 2), dtype, n)
    answers = {
        at: draw_floats((3, code.job_count(at), 2), dtype, at) for at in range(n)
    }
    tolerance = 10 * code.group_rows * code.amplification * np.finfo(dtype).eps
    for missing in failure_sets(code):
        sums = both_sides(code, weights, without(answers, missing))
        np.testing.assert_allclose(*sums, rtol=0, atol=tolerance)
    np.testing.assert_array_equal(weights, draw_floats(weights.shape, dtype, n))


@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_the_transposed_peeling_rounds_only_its_result(dtype):
    code, present = CrossParity(8, 4, 400), {0, 1, 2, 3}
    weights = draw_floats((200, 400, 1), dtype, 0)  # More than one batch.
    moved = code.decode_transposed(weights, present)
    back = sum(code.table(at).T @ moved[at].astype(float) for at in present)
    size = max(abs(moved[at]).max() * code.job_sizes(at).max() for at in present)
    assert abs(back - weights).max() <= 3 * size * np.finfo(dtype).eps


def test_the_transposed_decoder_asks_for_no_spare_parity():
    code, weights = CrossParity(7, 4, 8), np.ones((1, 8, 1))
    assert code.decode_transposed(weights, {0, 1, 3, 4, 5, 6}).keys() == {3, 4, 5, 6}
    assert code.decode_transposed(weights, {0, 1, 4, 5, 6}).keys() == {1, 4, 5, 6}


@pytest.mark.parametrize("scheme", CODES)
@pytest.mark.parametrize(("n", "k"), [(1, 1), (4, 4), (4, 1), (7, 4)])
@pytest.mark.parametrize(("groups", "columns"), [(0, 2), (2, 0)])
def test_a_stripe_may_be_empty(scheme, n, k, groups, columns):
    code = CODES[scheme].design(n, k, None, 0)
    rows = np.ones((groups, code.group_rows, columns))
    answers = without(encode(code, rows), range(k, n))
    assert code.decode(answers).shape == rows.shape
    np.testing.assert_array_equal(*both_sides(code, rows, answers))


@pytest.mark.parametrize("scheme", CODES)
@pytest.mark.parametrize(("n", "k"), [(3, 2), (5, 2), (6, 4), (7, 4), (8, 1), (9, 5)])
def test_amplification_predicts_the_measured_error(scheme, n, k):
    code = CODES[scheme].design(n, k, None, 10_000)
    A, x = normal(code.group_rows, 30), normal(30, 20)
    A, x = A / np.linalg.norm(A, axis=1, keepdims=True), x / np.linalg.norm(x, axis=0)
    answers = {at: (share @ x)[None] for at, share in encode(code, A).items()}
    y = A @ x
    worst = max(
        abs(code.decode(without(answers, m))[0] - y).max() for m in failure_sets(code)
    )
    assert worst <= 3 * code.amplification * EPS
    assert worst >= code.amplification * EPS / 30 or code.amplification == 1


@pytest.mark.parametrize("scheme", CODES)
@pytest.mark.parametrize(("n", "k"), [(1, 1), (4, 3), (6, 4), (12, 10), (7, 4), (6, 2)])
@pytest.mark.parametrize("rows", [0, 50, 10_000])
def test_a_limit_on_amplification_agrees_with_its_value(scheme, n, k, rows):
    code = CODES[scheme].design(n, k, None, rows)
    for factor in (0.1, 0.5, 0.99, 1, 3):
        assert code.amplifies_at_most(factor * code.amplification) == (factor >= 1)


def test_a_hopeless_code_is_judged_on_one_short_schedule():
    cross_parity._schedule.cache_clear()
    assert not CrossParity.design(20, 12, None, 10**6).amplifies_at_most(451)
    assert cross_parity._schedule.cache_info().misses == 1


def test_both_ends_halve_the_noise_of_algorithm_1():
    code = CrossParity(7, 4, 160)
    noise = {at: normal(200, code.job_count(at), 1, seed=at) for at in range(7)}

    def worst(both_ends):
        spreads = []
        for missing in itertools.combinations(range(7), 3):
            present = without(noise, missing)
            wanted = code.plain_positions - present.keys()
            plan = peeling.schedule(code.strips(), present.keys(), wanted, both_ends)
            strips = present | peeling.peel(plan, present)
            spreads.append(np.std([strips[at] for at in code.plain_positions]))
        return max(spreads)

    assert worst(both_ends=False) == pytest.approx(85, rel=0.1)
    assert worst(both_ends=True) == pytest.approx(34, rel=0.1)


def test_the_schedule_is_cached_and_the_answers_are_untouched():
    code = CrossParity(6, 4, 52)
    answers = without(encode(code, normal(300, 52, 1)), {3, 5})
    copies = {at: answer.copy() for at, answer in answers.items()}
    code.decode(answers)
    misses = cross_parity._schedule.cache_info().misses
    code.decode(answers)
    assert cross_parity._schedule.cache_info().misses == misses
    np.testing.assert_equal(answers, copies)


def test_too_few_answers_do_not_decode():
    code = CrossParity(6, 4, 8)
    with pytest.raises(ValueError, match="cannot decode 3"):
        code.decode(without(encode(code, normal(1, 8, 1)), {0, 1, 2}))


@pytest.mark.parametrize("scheme", ["cp", "reed-solomon"])
@pytest.mark.parametrize(
    ("n", "k", "storage"), [(6, 4, Fraction(9, 32)), (7, 4, Fraction(3, 10))]
)
def test_padding_does_not_break_the_storage_bound(scheme, n, k, storage):
    for rows in range(170, 3000, 7):
        code = CODES[scheme].design(n, k, storage, rows)
        held = -(-rows // code.group_rows) * max(map(code.job_count, range(n)))
        assert held <= storage * rows, rows


def test_a_group_shrinks_to_a_matrix_with_few_rows():
    assert CrossParity.design(6, 4, None, 50).group_rows == 52


@pytest.mark.parametrize(("n", "k"), [(1, 1), (4, 1), (3, 3), (7, 4), (20, 12)])
def test_reed_solomon_holds_the_values_of_one_polynomial(n, k):
    code = ReedSolomon.design(n, k, None, 100)
    assert sorted(code.points()) == list(range(n))
    angles, powers = np.pi / n * code.points()[:, None], np.arange(k)
    values = np.cos(angles) ** powers * np.sin(angles) ** powers[::-1]
    tables = np.concatenate([code.table(position) for position in range(n)])
    np.testing.assert_array_equal(tables[n - k :], np.eye(k))
    np.testing.assert_allclose(tables @ values[n - k :], values, atol=1e-13)


@pytest.mark.parametrize(("n", "k"), [size for size in ALL_SIZES if size[0] in (4, 9)])
def test_no_failure_set_harms_reed_solomon_more_than_one_gap(n, k):
    code = ReedSolomon.design(n, k, None, 100)
    assert code.amplification == pytest.approx(max(gains(code)))


def test_the_quaternions_never_change():
    blocks = Quaternion.design(128, 120, None, 0).coefficients() * 128
    assert blocks[0, 0].tolist() == [
        [37, 44, -115, -2],
        [-44, 37, -2, 115],
        [115, 2, 37, 44],
        [2, -115, -44, 37],
    ]
    assert blocks[7, 119, :, 0].tolist() == [78, 55, -51, 69]
    assert (blocks == blocks.round()).all()
    digest = hashlib.sha256(blocks.astype("<i2").tobytes()).hexdigest()
    assert digest[:16] == "50c1f14a94cfa69f"
    np.testing.assert_allclose(np.linalg.svd(blocks, compute_uv=False), 128, atol=1)


@pytest.mark.parametrize("n", [*range(1, 15), 20])
def test_the_quaternions_amplification_is_that_of_the_worst_failure_set(n):
    for k in range(max(1, n - 8), n + 1):
        code = Quaternion.design(n, k, None, 0)
        assert search(code) <= code.amplification <= search(code) + 0.1
        assert code.amplification < 24


def test_the_search_finds_the_gain_of_the_decoder():
    code = Quaternion.design(8, 4, None, 0)
    assert search(code) == pytest.approx(max(gains(code)))


@pytest.mark.parametrize(("n", "k"), [(24, 19), (32, 28), (64, 61)])
def test_the_bound_for_many_workers_is_above_the_worst_failure_set(n, k):
    code = Quaternion.design(n, k, None, 0)
    assert search(code) < code.amplification < 10 * search(code)


@pytest.mark.parametrize(
    ("dtype", "promise"), [("f4", 2e-5), ("c8", 2e-5), ("f8", 1e-13), ("c16", 1e-13)]
)
@pytest.mark.parametrize("mean", [0, 10])  # Rows that lie along x round the worst.
@pytest.mark.parametrize(("n", "k"), [(9, 1), (10, 4), (20, 18), (20, 16), (20, 12)])
def test_quaternions_keep_the_promise(dtype, promise, mean, n, k):
    code = Quaternion.design(n, k, None, 0)
    A = draw_floats((20, code.group_rows, 30), dtype, 0) + mean
    A /= np.linalg.norm(A, axis=2, keepdims=True)
    A[:, ::3] *= 1.99
    x = draw_floats((30, 2), dtype, 1) + mean
    answers = {at: (code.table(at).astype(dtype) @ A) @ x for at in range(n)}
    y = A.astype(complex) @ x
    sizes = np.linalg.norm(A, axis=2, keepdims=True) * np.linalg.norm(x, axis=0)
    sets = itertools.combinations(range(n), n - k)
    some = itertools.islice(sets, 0, None, 1 + math.comb(n, k) // 100)
    for missing in [*some, *WORST_SETS.get((n, k), [])]:
        decoded = code.decode(without(answers, missing))
        assert decoded.dtype == dtype
        assert (abs(decoded - y) / sizes).max() <= promise


def test_quaternions_decode_many_batches_and_leave_the_data_as_it_is():
    code = Quaternion.design(6, 4, None, 0)
    rows = normal(9000, 16, 1)
    answers = without(encode(code, rows), {1, 3})
    decoded = code.decode(answers)
    np.testing.assert_allclose(decoded, rows, atol=1e-13)
    np.testing.assert_array_equal(decoded[:, ::4], rows[:, ::4])
    np.testing.assert_allclose(*both_sides(code, rows, answers))


@pytest.mark.parametrize("kind", [CrossParity, Quaternion])
@pytest.mark.parametrize(("n", "k"), [(4, 1), (7, 4)])
def test_a_long_double_keeps_its_digits(kind, n, k):
    code = kind.design(n, k, None, 7 * k)
    rows = normal(5, code.group_rows, 2).astype(np.longdouble) / 3
    error = code.decode(without(encode(code, rows), range(k, n))) - rows
    assert abs(error).max() <= 8 * code.amplification * np.finfo(rows.dtype).eps


def test_an_inexact_code_refuses_integers():
    code, rows = Quaternion.design(3, 2, None, 0), np.ones((1, 8, 1), int)
    with pytest.raises(TypeError, match="scheme='cp'"):
        code.decode({0: rows[:, :4], 1: rows[:, 4:]})
    with pytest.raises(TypeError, match="scheme='cp'"):
        code.decode_transposed(rows, {0, 1})
