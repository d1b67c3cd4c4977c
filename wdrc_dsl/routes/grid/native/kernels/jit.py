"""Make Python functions callable from compiled code.

The decorators return the function itself, so a call from Python always runs the Python source.
They only tell Numba what to do when compiled code calls it. The few operations in which Python
would differ from compiled code have a version here that behaves alike in both.
"""

from __future__ import annotations

import ctypes
import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import wraps
from typing import Any, TypeVar, cast, get_type_hints

import numpy as np
from llvmlite import binding, ir
from numba.core import cgutils, types
from numba.core.registry import CPUDispatcher
from numba.core.types.misc import unliteral
from numba.core.typing.templates import infer_global, make_concrete_template
from numba.extending import lower_builtin

from wdrc_dsl.routes.grid.native.kernels.groups import numba_type
from wdrc_dsl.routes.grid.native.kernels.instructions import CALLBACK
from wdrc_dsl.routes.grid.native.kernels.workspace import Workspace

Function = TypeVar("Function", bound=Callable[..., Any])

#: There is no reference counting, and division by zero gives infinity or NaN as it does in NumPy.
OPTIONS = {"nopython": True, "_nrt": False, "error_model": "numpy", "no_cfunc_wrapper": True}
#: The options of a function that only compiled code calls.
INNER_OPTIONS = OPTIONS | {"no_cpython_wrapper": True}


@dataclass(frozen=True)
class Unit:
    """A kernel that is compiled on its own.

    Its `slot` holds the address of its machine code, or null until `runtime.link` has run. Callers
    find the slot by the unit's full name, so cached code is valid in any order of imports.
    """

    function: Callable[..., Any]
    is_needed: Callable[[Workspace], bool]
    slot_name: str
    slot: ctypes.c_void_p


#: The unit of each function that is declared as one.
UNITS: dict[Callable[..., Any], Unit] = {}
#: The slot of each `declared_unit` with its name, and the function that defines the unit.
_DECLARED_SLOTS: dict[Callable[..., Any], tuple[str, ctypes.c_void_p]] = {}
_DEFINITIONS: dict[Callable[..., Any], Callable[..., Any]] = {}


class _Dispatcher(CPUDispatcher):
    """Compiles a kernel once for its argument types, and not again for each constant argument."""

    def get_call_template(self, args: Any, kws: Any) -> Any:
        return super().get_call_template([unliteral(kind) for kind in args], kws)


_DISPATCHERS: list[_Dispatcher] = []  # Numba itself keeps only weak references to them.


def kernel(function: Function) -> Function:
    """Declare a function that is compiled into each of its callers."""
    dispatcher = _Dispatcher(function, targetoptions=dict(INNER_OPTIONS))
    _DISPATCHERS.append(dispatcher)
    infer_global(function, types.Dispatcher(dispatcher))
    return function


def unit(function: Function) -> Function:
    """Declare a function that is compiled on its own, and called through its address.

    Numba optimises a `kernel` again in each of its callers, up the whole chain. A unit is
    optimised once, which keeps the first run short. Its annotations are its compiled signature,
    and it takes positional arguments only.
    """
    return unit_if(lambda work: True)(function)


def unit_if(is_needed: Callable[[Workspace], bool]) -> Callable[[Function], Function]:
    """Declare a `unit` that is compiled only once a workspace needs it."""

    def declare(function: Function) -> Function:
        UNITS[function] = Unit(function, is_needed, *_call_by_address(function))
        return function

    return declare


def declared_unit(declaration: Function) -> Function:
    """Declare a `unit` that a later module `defines`. So two units can call each other."""

    @wraps(declaration)
    def call(*arguments: Any) -> Any:
        return _DEFINITIONS[call](*arguments)

    _DECLARED_SLOTS[call] = _call_by_address(call)
    return cast(Function, call)


def defines(
    declared: Function, is_needed: Callable[[Workspace], bool]
) -> Callable[[Function], Function]:
    """Make a function the body of a `declared_unit`, to be compiled once a workspace needs it."""

    def define(function: Function) -> Function:
        _DEFINITIONS[declared] = function
        UNITS[function] = Unit(function, is_needed, *_DECLARED_SLOTS[declared])
        return function

    return define


def _call_by_address(function: Callable[..., Any]) -> tuple[str, ctypes.c_void_p]:
    """Have compiled code call a function through a new slot. Return that with its name."""
    name, slot = f"{function.__module__}.{function.__qualname__}", ctypes.c_void_p()
    binding.add_symbol(name, ctypes.addressof(slot))

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        # Numba's own calling convention returns a status, which carries any exception.
        convention, returned = context.call_conv, signature.return_type
        address = builder.load(context.get_c_value(builder, cgutils.voidptr_t, name))
        with cgutils.if_unlikely(builder, cgutils.is_null(builder, address)):
            convention.return_user_exc(builder, RuntimeError, (f"{name} is not linked.",))
        kind = convention.get_function_type(returned, signature.args)
        callee = builder.bitcast(address, kind.as_pointer())
        status, result = convention.call_function(
            builder, callee, returned, signature.args, arguments
        )
        with cgutils.if_unlikely(builder, status.is_error):
            convention.return_status_propagate(builder, status)
        return result

    _compile_as(function, signature_of(function), generate)
    return name, slot


def signature_of(function: Callable[..., Any]) -> Any:
    """Return the Numba signature that a function's annotations state."""
    annotations = get_type_hints(function, include_extras=True)
    returned = numba_type(annotations.pop("return"))
    return returned(*map(numba_type, annotations.values()))


def _compile_as(function: Callable[..., Any], signature: Any, generate: Callable[..., Any]) -> None:
    """Have compiled code replace a call of `function` by the instructions that `generate` emits."""
    template = make_concrete_template(function.__name__, function, [signature])
    infer_global(function, types.Function(template))
    lower_builtin(function, *signature.args)(generate)


def unsigned(index: int) -> int:
    """Mark an index as not negative.

    Compiled code then omits the test for counting from the end, which lets a loop vectorise. Add
    an unsigned index only to another, because Numba gives a mixed sum another type.
    """
    return int(index)


def call_address(address: int, a: float, b: float, c: float) -> float:
    """Call the C function ``double f(double, double, double)`` at an address."""
    return np.float64(CALLBACK(int(address))(a, b, c))


def address_of(work: Workspace) -> int:
    """Return a workspace's address. It is valid until the entry point returns."""
    return id(work)


def workspace_at(address: int) -> Workspace:
    """Return the workspace at an address. A group cannot hold another of its own kind."""
    return cast(Workspace, ctypes.cast(address, ctypes.py_object).value)


def _generate_address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    return builder.ptrtoint(arguments[0], context.get_value_type(signature.return_type))


def _generate_pointer(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    return builder.inttoptr(arguments[0], context.get_value_type(signature.return_type))


def _generate_unsigned(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    return arguments[0]


def _generate_call(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    address, *operands = arguments
    kind = ir.FunctionType(ir.DoubleType(), [ir.DoubleType()] * len(operands))
    return builder.call(builder.inttoptr(address, kind.as_pointer()), operands)


_compile_as(unsigned, types.uint64(types.int64), _generate_unsigned)
_compile_as(call_address, signature_of(call_address), _generate_call)
_compile_as(address_of, signature_of(address_of), _generate_address)
_compile_as(workspace_at, signature_of(workspace_at), _generate_pointer)


def _never_raising(function: Callable[[float], float], ufunc: np.ufunc) -> Callable[[float], float]:
    """Return a function of `math` that gives NaN or infinity in Python too, instead of raising.

    NumPy's version alone would not do, since its last digit can differ from the C library's.
    """

    def evaluate(x: float) -> float:
        try:
            return np.float64(function(x))
        except (ValueError, OverflowError):
            return ufunc(x)

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return context.get_function(function, signature)(builder, arguments)

    _compile_as(evaluate, types.float64(types.float64), generate)
    return evaluate


sqrt = _never_raising(math.sqrt, np.sqrt)
exp = _never_raising(math.exp, np.exp)
log = _never_raising(math.log, np.log)
sin = _never_raising(math.sin, np.sin)
cos = _never_raising(math.cos, np.cos)
tan = _never_raising(math.tan, np.tan)
