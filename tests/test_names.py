"""No class name means two things, so a reader who searches for one finds one."""

import ast
from collections import defaultdict

from helpers import ROOT


def test_no_two_classes_share_a_name():
    places = defaultdict(list)
    for path in sorted((ROOT / "dask_cpcode").rglob("*.py")):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ClassDef):
                # A leading underscore does not tell a reader which of two is meant.
                place = f"{path.relative_to(ROOT)}:{node.lineno}"
                places[node.name.lstrip("_")].append(place)
    assert places
    assert {name: found for name, found in places.items() if len(found) > 1} == {}
