from dask_cpcode.old_cluster import decisions
from dask_cpcode.old_cluster.protocols import Share, WorkerInfo


def two_suffice(positions):
    return len(positions) >= 2


def test_a_free_worker_joins_the_oldest_product_that_it_has_not_seen():
    asked = [("old", {0, 1}), ("new", {0})]
    assert decisions.whom_to_ask([0, 1, 2], asked) == [("old", [2]), ("new", [1])]
    assert decisions.whom_to_ask([], asked) == []


def test_workers_that_look_bad_are_chosen_last_and_the_order_is_kept():
    def worker(name, responsive=True, fault=None):
        return WorkerInfo(name, name, (), 1, 0, responsive, fault)

    workers = [worker("a", False, "bad"), worker("b", False), worker("c"), worker("d")]
    assert [w.name for w in decisions.choose_workers(workers, 2)] == ["c", "d"]
    assert [w.name for w in decisions.choose_workers(workers, 3)] == ["b", "c", "d"]


def test_outlook():
    def outlook(statuses, answered=frozenset(), failed=frozenset()):
        shares = [Share(status) for status in statuses.split()]
        return decisions.outlook(shares, answered, failed, two_suffice)

    assert outlook("ready building vacant") == "fine"
    assert outlook("ready vacant vacant") == "needs workers"
    assert outlook("ready vacant vacant", answered={1}) == "fine"
    assert outlook("ready lost lost") == "lost"
    assert outlook("ready ready ready", failed={0}) == "fine"
    assert outlook("ready ready ready", failed={0, 1}) == "failed"


def test_exact_repairs_come_before_peeling():
    def method(source, reachable):
        return decisions.build_method(0, source, reachable, two_suffice)

    assert method("ready", {0}) == "copy"
    assert method("ready", {1, 2}) == "source"
    assert method("stuck", {1, 2}) == method("lost", {1, 2}) == "peers"
    assert method("stuck", {1}) == "source"
    assert method("lost", {1}) is None


def test_spares_go_to_vacancies_first_and_never_to_a_holder():
    holders = ["a", None, "c"]
    assert decisions.assign_spares(holders, {0}, ["c", "d"], {}) == {1: "d"}
    assert decisions.assign_spares(holders, {0}, ["d", "e"], {}) == {1: "d", 0: "e"}
    assert decisions.assign_spares(holders, set(), ["a", "c"], {}) == {}


def test_a_position_follows_its_transpose():
    moves = decisions.assign_spares([None, None], set(), ["d", "e"], {1: "d"})
    assert moves == {0: "e", 1: "d"}


def test_slow_products_are_reported_at_doubling_gaps():
    assert not decisions.is_slow(1.9, 0.001, 0)
    assert decisions.is_slow(2.1, 0.001, 0)
    assert not decisions.is_slow(3.9, 0.001, 1)
    assert not decisions.is_slow(19, 1.0, 0)
    assert not decisions.is_slow(9, None, 0)
