"""The glue between the kernels and Numba."""

from __future__ import annotations

import inspect
from collections.abc import Callable
from typing import Any, TypeVar

from llvmlite import ir
from numba.core import cgutils, types
from numba.core.registry import CPUDispatcher
from numba.core.types.misc import unliteral
from numba.core.typing.templates import AttributeTemplate
from numba.extending import (
    infer_getattr,
    intrinsic,
    lower_getattr_generic,
    lower_setattr_generic,
    models,
    register_model,
)

Kernel = TypeVar("Kernel", bound=Callable[..., Any])

#: No reference counting, and division by zero gives infinity or NaN as it does in NumPy.
OPTIONS = {"_nrt": False, "error_model": "numpy"}
_TYPES = {"int": types.int64, "float": types.float64, "None": types.none}

#: The separately compiled kernels. A unit's place here is its place in `Workspace.links`.
UNITS: list[Any] = []


class _Helper(CPUDispatcher):
    """Compiled once for its argument types, not once more for each constant argument."""

    def get_call_template(self, args: Any, kws: Any) -> Any:
        return super().get_call_template([unliteral(kind) for kind in args], kws)


def kernel(function: Kernel) -> Kernel:
    """Make a function callable from compiled code, which gets its own copy."""
    wrappers = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True}
    return _Helper(function, targetoptions={"nopython": True, **OPTIONS, **wrappers})


def unit(function: Kernel) -> Kernel:
    """Make a function callable from compiled code through an address in the workspace.

    Numba optimises a `kernel` again in each of its callers, up the whole chain. A unit is
    compiled once, and only for models that need it, which keeps the first run short.
    """
    slot = len(UNITS)
    UNITS.append(function)

    def typer(typing: Any, k: _Reference, *given: Any) -> Any:
        wanted = signature_of(function, k.target)

        def generate(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
            links = k.address(builder, arguments[0], "links")
            address = builder.load(cgutils.gep_inbounds(builder, links, 0, slot))
            returned = context.get_value_type(wanted.return_type)
            kind = ir.FunctionType(returned, [argument.type for argument in arguments])
            return builder.call(builder.inttoptr(address, kind.as_pointer()), arguments)

        return wanted, generate

    own = inspect.signature(function)
    typing = inspect.Parameter("typing", inspect.Parameter.POSITIONAL_OR_KEYWORD)
    typer.__signature__ = own.replace(parameters=[typing, *own.parameters.values()])  # type: ignore[attr-defined]
    return intrinsic(typer)


def signature_of(function: Callable[..., Any], workspace: Any) -> Any:
    """Return a unit's Numba signature, from its annotations and the workspace's type."""
    _, *arguments, returned = function.__annotations__.values()
    return _TYPES[returned](_Reference(workspace), *(_TYPES[name] for name in arguments))


class _Reference(types.Type):
    """A pointer to a named tuple. By value, each call would copy hundreds of words."""

    def __init__(self, target: Any) -> None:
        self.target = target
        super().__init__(f"{target.instance_class.__name__}&")

    @property
    def key(self) -> Any:
        return self.target

    def field(self, name: str) -> Any:
        return self.target[self.target.fields.index(name)]

    def address(self, builder: Any, pointer: Any, name: str) -> Any:
        return cgutils.gep_inbounds(builder, pointer, 0, self.target.fields.index(name))


@register_model(_Reference)
class _ReferenceModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: _Reference) -> None:
        super().__init__(manager, kind, manager.lookup(kind.target).get_value_type().as_pointer())


@infer_getattr
class _ReferenceFields(AttributeTemplate):
    key = _Reference

    def generic_resolve(self, kind: _Reference, name: str) -> Any:
        return kind.field(name)


@lower_getattr_generic(_Reference)
def _get_field(context: Any, builder: Any, kind: _Reference, pointer: Any, name: str) -> Any:
    return builder.load(kind.address(builder, pointer, name))


@lower_setattr_generic(_Reference)
def _set_field(context: Any, builder: Any, signature: Any, arguments: Any, name: str) -> None:
    kind, given = signature.args
    value = context.cast(builder, arguments[1], given, kind.field(name))
    builder.store(value, kind.address(builder, arguments[0], name))


@intrinsic
def reference(typing: Any, fields: Any) -> Any:
    """Copy a named tuple to the caller's stack, and return a reference whose fields can be set."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return cgutils.alloca_once_value(builder, arguments[0])

    return _Reference(fields)(fields), generate


@intrinsic
def call_address(typing: Any, address: Any, a: Any, b: Any, c: Any) -> Any:
    """Call the C function ``double f(double, double, double)`` at an address."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        function = ir.FunctionType(ir.DoubleType(), [ir.DoubleType()] * 3)
        return builder.call(builder.inttoptr(arguments[0], function.as_pointer()), arguments[1:])

    return types.float64(types.int64, types.float64, types.float64, types.float64), generate
