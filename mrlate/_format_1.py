"""Serve the module paths that pickles in format 1 name."""

import importlib
import sys
from types import ModuleType

_MOVED = {
    "design": [],
    "design._coding": ["data._coding"],
    "design._columns": ["data._columns", "linear._groups"],
    "design._design": ["data._design"],
    "design._effects": ["linear._effects"],
    "design._formula": ["formula._grammar"],
    "design._frame": ["data._frame"],
    "design._source": ["data._source"],
    "design._formulaic": ["formula._formulaic"],
    "_bootstrap": ["base._bootstrap"],
    "_findings": ["base._findings"],
    "_model_info": ["base._model_info"],
}


def serve() -> None:
    """Make the old paths importable."""
    for old, homes in _MOVED.items():
        module = sys.modules[f"mrlate.{old}"] = ModuleType(f"mrlate.{old}")
        for home in homes:
            names = vars(importlib.import_module(f"mrlate.{home}"))
            vars(module).update({name: names[name] for name in names if name[0].isupper()})
