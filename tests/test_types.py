"""What the public interface returns has a real type, which editors and mypy can use."""

import inspect
import re
import typing

import pytest

import wdrc_dsl as wd
from wdrc_dsl.analysis.simulation import Simulation
from wdrc_dsl.analysis.worst_case import WorstCase
from wdrc_dsl.routes.check import Check
from wdrc_dsl.routes.report import Report
from wdrc_dsl.studies.results import Calibration, Study

EXPORTED = [getattr(module, name) for module in (wd, wd.theory) for name in module.__all__]
RESULTS = [Calibration, Check, Report, Simulation, Study, WorstCase]
PUBLIC = [item for item in EXPORTED + RESULTS if not inspect.ismodule(item)]


def function_types(function):
    """Yield the return annotation of a function and of each of its overloads, with its name."""
    for variant in [function, *typing.get_overloads(function)]:
        yield function.__name__, inspect.get_annotations(variant).get("return", "Any")


def class_types(cls):
    """Yield the name and annotation of each public field, method and property of a class."""
    for base in cls.__mro__:
        if not base.__module__.startswith("wdrc_dsl"):
            continue
        for name, annotation in inspect.get_annotations(base).items():
            if not name.startswith("_"):
                yield name, annotation
        for name, member in vars(base).items():
            if name.startswith("_") and name != "__getitem__":
                continue
            if isinstance(member, property):
                yield from function_types(member.fget)
            elif inspect.isfunction(member):
                yield from function_types(member)


def untyped(item):
    """Return the names whose type is missing, is Any, or is a union with Any."""
    types = class_types(item) if inspect.isclass(item) else function_types(item)
    any_type = re.compile(r"(^|\| )(typing\.)?Any($| \|)")
    return [name for name, annotation in types if any_type.search(str(annotation))]


@pytest.mark.parametrize("item", PUBLIC, ids=lambda item: item.__name__)
def test_nothing_public_returns_any(item):
    assert untyped(item) == []


def test_the_search_sees_inherited_methods_and_overloads():
    types = [annotation for name, annotation in class_types(wd.Model) if name == "state"]
    assert types == ["sympy.Symbol | Vector", "sympy.Symbol", "Vector"]
    assert untyped(lambda: None) == ["<lambda>"]
