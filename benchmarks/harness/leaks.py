"""This module measures what a process holds, so that the soak run can find leaks.

Each function looks at the process that calls it. `Client.run` takes it to a worker.
"""

import ctypes
import gc
import sys
from collections import Counter, deque
from typing import NamedTuple
from weakref import WeakKeyDictionary, WeakSet, WeakValueDictionary

import psutil
from dask.utils import key_split

_CONTAINERS = (dict, list, set, deque, WeakKeyDictionary, WeakSet, WeakValueDictionary)
_PACKAGES = ("dask", "distributed", "tornado", "asyncio")


def resident_mb():
    """Return the process's memory, after it has given back all that is free."""
    key_split.cache_clear()  # It is bounded, but fills up to 100,000 keys.
    gc.collect()
    # glibc keeps freed pages, which would look like growth. Others have no such call.
    if trim := getattr(ctypes.CDLL(None), "malloc_trim", None):
        trim(0)
    return round(psutil.Process().memory_info().rss / 1e6, 1)


class Inventory(NamedTuple):
    """An inventory counts the live objects of a process at one moment."""

    objects_by_type: Counter
    bytes_by_type: Counter
    #: This has the length of each container that is an attribute in Dask or in ours.
    entries_by_attribute: Counter


def take_inventory():
    """Count all objects, with the strings and the like that the collector ignores."""
    inventory, seen = Inventory(Counter(), Counter(), Counter()), set()
    for tracked in gc.get_objects():
        _count_entries(tracked, inventory.entries_by_attribute)
        found = [tracked]
        while found:
            item = found.pop()
            inventory.objects_by_type[_type_name(item)] += 1
            inventory.bytes_by_type[_type_name(item)] += sys.getsizeof(item, 0)
            for inner in gc.get_referents(item):
                if not gc.is_tracked(inner) and id(inner) not in seen:
                    seen.add(id(inner))
                    found.append(inner)
    return inventory


def print_growth(title, before, after):
    """Print the types and the attributes that grew most between two inventories."""
    print(f"  {title}")
    for name, grown in (after.bytes_by_type - before.bytes_by_type).most_common(10):
        count = after.objects_by_type[name] - before.objects_by_type[name]
        print(f"  {grown / 1e3:+9.1f} kB {count:+7} {name}")
    entries = after.entries_by_attribute
    for name, grown in (entries - before.entries_by_attribute).most_common(20):
        print(f"  {grown:+9} entries, to {entries[name]:,}, in {name}", flush=True)


def _type_name(item):
    return f"{type(item).__module__}.{type(item).__qualname__}"


def _count_entries(owner, entries):
    owner_name = _type_name(owner)
    if owner_name.startswith(_PACKAGES):
        for name, value in list(getattr(owner, "__dict__", {}).items()):
            if issubclass(type(value), _CONTAINERS):
                entries[f"{owner_name}.{name}"] += len(value)
