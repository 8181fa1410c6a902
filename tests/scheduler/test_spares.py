"""Which spare worker takes which position."""

from dask_cpcode._cluster.scheduler.spares import assign_spares


def test_spares_go_to_vacancies_first_and_never_to_a_holder():
    holders = ["a", None, "c"]
    apart = {name: name for name in "acde"}, [range(3)]
    assert assign_spares(holders, {0}, ["c", "d"], *apart) == {1: "d"}
    assert assign_spares(holders, {0}, ["d", "e"], *apart) == {1: "d", 0: "e"}
    assert assign_spares(holders, set(), ["a", "c"], *apart) == {}


def test_a_spare_comes_from_the_host_with_fewest_positions_in_its_set():
    hosts = {host + digit: host for host in "abc" for digit in "123"}
    assigned, sets = ["a1", None, None, "c1", "c2"], [[0, 1, 2], [3, 4]]
    spares = ["a2", "b1", "b2", "c3"]
    assert assign_spares(assigned, set(), spares, hosts, sets) == {1: "b1", 2: "c3"}
    # What stalls a worker is likely to stall the others on its host.
    assert assign_spares(["a1", "b1"], {0}, ["a2", "b2"], hosts, [[0, 1]]) == {0: "b2"}
