"""This module times the products of any rival, and checks each answer off the clock."""

import asyncio
from collections import defaultdict
from time import perf_counter
from typing import NamedTuple

import numpy as np

from benchmarks.harness import workloads
from benchmarks.harness.conditions import CONDITIONS


class Effort(NamedTuple):
    rounds: int
    #: The most products, and the most seconds, in one turn.
    products: int
    seconds: float


QUICK = Effort(1, 3, 0.1)


def time_products(rival, questions, most, seconds=np.inf, transposed=False):
    """An answer that never comes takes forever."""
    times, deadline = [], perf_counter() + seconds
    multiply = rival.rmatvec if transposed else rival.matvec
    while len(times) < most and perf_counter() < deadline:
        x = questions.x(len(times), transposed)
        started = perf_counter()
        try:
            y = multiply(x)
        except (TimeoutError, asyncio.TimeoutError):
            return [*times, np.inf]
        times.append(perf_counter() - started)
        questions.check(len(times) - 1, y, rival.tolerance, transposed)
    return times


def in_turns(client, rivals, cells, questions, effort):
    """The times of each cell, which is a rival's name and a condition.

    Turns are short and go in rounds, so that a noisy minute hits every cell alike.
    """
    times = defaultdict(list)
    for seed in range(effort.rounds):
        for name, condition in cells:
            if np.inf in times[name, condition]:
                continue
            _warm_up(client, rivals[name], questions)
            with CONDITIONS[condition](client, seed):
                times[name, condition] += time_products(
                    rivals[name], questions, effort.products, effort.seconds
                )
    return times


def _warm_up(client, rival, questions):
    """Until the stragglers of the last turn are forgiven, or for 40 products."""
    workloads.settle(client)
    for _ in range(20):
        time_products(rival, questions, 2)
        if not getattr(rival, "suspects", None):
            return
