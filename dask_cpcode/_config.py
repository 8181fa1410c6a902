"""Defaults under ``cpcode.*`` in ``dask.config``."""

from __future__ import annotations

import math
import numbers
from datetime import timedelta
from importlib import resources
from typing import Any

import dask.config
import yaml
from dask.utils import parse_timedelta

dask.config.update_defaults(
    yaml.safe_load(resources.files(__package__).joinpath("cpcode.yaml").read_text())
)


def setting(name: str, given: object = None) -> Any:
    return dask.config.get(f"cpcode.{name}", None, override_with=given)


def seconds(name: str, value: object) -> float | None:
    """A duration such as ``2.5`` or ``"500ms"``; None or infinity for no limit."""
    if value is None:
        return None
    if isinstance(value, str | timedelta):
        try:
            value = parse_timedelta(value)
        except (ValueError, KeyError, IndexError):
            value = repr(value)
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be seconds, such as 30 or '30s', not {value}.")
    if not float(value) >= 0:
        raise ValueError(f"{name} must not be negative, but it is {value}.")
    return None if value == math.inf else float(value)


def duration(name: str) -> float:
    limit = seconds(f"cpcode.{name}", setting(name))
    return math.inf if limit is None else limit


def is_changed(name: str) -> bool:
    """Whether the user has given a setting another value than its default."""
    default = dask.config.merge(*dask.config.defaults)["cpcode"][name]
    return bool(dask.config.get(f"cpcode.{name}", default) != default)
