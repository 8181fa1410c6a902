import io
import sys
from html.parser import HTMLParser

import dask.array as da
import pytest
from distributed import Client
from helpers import eventually, local_cluster, normal

from dask_cpcode import coded, plan, testing
from dask_cpcode._display.stats import Stats

A, x = normal(600, 40), normal(40)


class Page(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags, self.text = [], ""
        self.feed(html)

    def handle_starttag(self, tag, attributes):
        self.tags.append(tag)

    def handle_data(self, data):
        self.text += data


def test_repr_view_and_stats_show_who_straggles(client):
    with coded(A) as C:
        C.wait()
        assert repr(C) == (
            "CodedArray<shape=(600, 40), dtype=float64, scheme=cp (auto: accurate and "
            "compact), n=6, k=4, protected, but not from losing a host>"
        )
        slow = C.workers[5]
        with testing.freeze(client, slow):
            for _ in range(10):
                C @ x
            stats = eventually(lambda: C.stats()[slow]["straggling"] and C.stats())
            page = Page(C._repr_html_())
        assert list(stats) == C.workers
        assert [row["role"] for row in stats.values()] == ["parity"] * 2 + ["data"] * 4
        assert sum(row["used"] for row in stats.values()) >= 40
        assert (stats[slow]["used"], stats[slow]["latency"]) == (0, None)
        assert stats.rescued >= 9
        assert "straggling" in next(li for li in str(stats).splitlines() if slow in li)
        assert all(
            word in page.text for word in ["cp (6,4)", "kiB", "straggling", slow]
        )
        assert "svg" in page.tags


def test_stats_and_plans_show_as_tables(client):
    with coded(A) as C:
        C @ x
        stats, planned = Page(C.stats()._repr_html_()), Page(plan(A)._repr_html_())
        assert all(address in stats.text for address in C.workers)
    assert (stats.tags.count("tr"), planned.tags.count("tr")) == (7, 5)
    assert "Recommended: scheme='cp'" in planned.text
    assert "img" not in Page(Stats._repr_html_(Hostile())).tags


class Hostile:
    def _table(self):
        return "<img>", ["<img>"], [["<img>"]], "<img>"


def test_worker_names_stay_text():
    name = "<img src=x onerror=alert(1)> & co"
    with (
        local_cluster(1, processes=False, name=name) as cluster,
        Client(cluster) as client,
    ):
        cluster.worker_spec[name] = cluster.worker_spec[0]
        cluster.scale(2)
        client.wait_for_workers(2)
        page = Page(coded(A)._repr_html_())
    assert name in page.text
    assert "img" not in page.tags


class Terminal(io.StringIO):
    def isatty(self):
        return True


class Notebook(io.StringIO):
    __module__ = "ipykernel.iostream"


@pytest.mark.parametrize(
    ("name", "kind"),
    [("stderr", Terminal), ("stdout", Notebook), ("stderr", io.StringIO)],
)
def test_the_progress_bar_keeps_out_of_log_files(client, monkeypatch, name, kind):
    workers, stream = sorted(client.nthreads()), kind()
    with testing.freeze(client, workers[0]):
        C = coded(da.from_array(A))
        monkeypatch.setattr(sys, name, stream)
        with pytest.raises(TimeoutError):
            C.wait(0.05)
    with C:
        C.wait()
    assert ("Encoding [" in stream.getvalue()) == (kind is not io.StringIO)
