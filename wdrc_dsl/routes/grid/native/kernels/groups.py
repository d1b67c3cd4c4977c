"""Let compiled code read and assign the fields of a dataclass, which we call a group.

A field is a ``bool``, an ``int``, a ``float``, one of the array types below, or another group. The
annotations are the only declaration: mypy checks the kernels against them, and Numba's types are
derived from them. `pack` turns a group into nested tuples, which an entry point copies to its
stack. The kernels then pass a pointer around, since a copy would move hundreds of words each call.

So Python sees what compiled code writes into an array, but not what it assigns to a field.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from functools import cache
from operator import attrgetter
from typing import Annotated, Any, get_args, get_origin, get_type_hints

from numba.core import cgutils, types
from numba.core.typeconv import Conversion
from numba.core.types.containers import Tuple
from numba.core.typing.templates import AttributeTemplate
from numba.extending import (
    NativeValue,
    infer_getattr,
    lower_getattr_generic,
    lower_setattr_generic,
    models,
    register_model,
    unbox,
)

from wdrc_dsl.arrays import Bools, Floats, Ints

# The arrays must be writable and in C order. An entry point refuses any other with a TypeError.
Bools1D = Annotated[Bools, types.boolean[::1]]
Ints1D = Annotated[Ints, types.int64[::1]]
Ints2D = Annotated[Ints, types.int64[:, ::1]]
Floats1D = Annotated[Floats, types.float64[::1]]
Floats2D = Annotated[Floats, types.float64[:, ::1]]
Floats3D = Annotated[Floats, types.float64[:, :, ::1]]

_SCALARS = {bool: types.boolean, int: types.int64, float: types.float64, type(None): types.none}


def numba_type(annotation: Any) -> Any:
    """Return the Numba type of an annotation."""
    if get_origin(annotation) is Annotated:
        return annotation.__metadata__[0]
    if get_origin(annotation) is tuple:
        return Tuple([numba_type(item) for item in get_args(annotation)])
    if dataclasses.is_dataclass(annotation):
        return _Reference(annotation)
    if annotation not in _SCALARS:
        raise TypeError(f"Compiled code has no type for {annotation}. Use one from {__name__}.")
    return _SCALARS[annotation]


def pack(group: Any) -> tuple[Any, ...]:
    """Return the fields of a group as nested tuples, for a compiled entry point."""
    return _packer(group.__class__)(group)


@cache
def _packer(group: type) -> Callable[[Any], tuple[Any, ...]]:
    fields = _field_types(group)
    if len(fields) > 1 and not any(isinstance(kind, _Reference) for kind in fields.values()):
        return attrgetter(*fields)  # This is the common case, and every sweep packs a workspace.
    packers = [
        (name, _packer(kind.group) if isinstance(kind, _Reference) else None)
        for name, kind in fields.items()
    ]

    def pack_nested(values: Any) -> tuple[Any, ...]:
        packed = []
        for name, pack_inner in packers:
            value = getattr(values, name)
            packed.append(value if pack_inner is None else pack_inner(value))
        return tuple(packed)

    return pack_nested


@cache
def _field_types(group: type) -> dict[str, Any]:
    annotations = get_type_hints(group, include_extras=True)
    return {field.name: numba_type(annotations[field.name]) for field in dataclasses.fields(group)}


@cache
def _packed_type(group: type) -> Any:
    """Return the Numba type of what `pack` returns."""
    return Tuple(
        [
            _packed_type(kind.group) if isinstance(kind, _Reference) else kind
            for kind in _field_types(group).values()
        ]
    )


class _Reference(types.Type):
    """The Numba type of a pointer to a packed group."""

    def __init__(self, group: Any) -> None:
        self.group = group
        super().__init__(f"{group.__name__}&")

    @property
    def key(self) -> Any:
        return self.group

    def can_convert_from(self, context: Any, other: Any) -> Any:
        """Let an entry point accept the packed group, if each field has its declared type."""
        return Conversion.safe if other == _packed_type(self.group) else None

    def field_address(self, builder: Any, pointer: Any, name: str) -> Any:
        """Generate the address of a field."""
        return cgutils.gep_inbounds(builder, pointer, 0, list(_field_types(self.group)).index(name))


@register_model(_Reference)
class _ReferenceModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: _Reference) -> None:
        packed = manager.lookup(_packed_type(kind.group)).get_value_type()
        super().__init__(manager, kind, packed.as_pointer())


@unbox(_Reference)
def _copy_to_stack(kind: _Reference, packed: Any, unboxer: Any) -> Any:
    fields = unboxer.unbox(_packed_type(kind.group), packed)
    pointer = cgutils.alloca_once_value(unboxer.builder, fields.value)
    return NativeValue(pointer, is_error=fields.is_error, cleanup=fields.cleanup)


@infer_getattr
class _ReferenceFields(AttributeTemplate):
    key = _Reference

    def generic_resolve(self, kind: _Reference, name: str) -> Any:
        return _field_types(kind.group).get(name)


@lower_getattr_generic(_Reference)
def _get_field(context: Any, builder: Any, kind: _Reference, pointer: Any, name: str) -> Any:
    address = kind.field_address(builder, pointer, name)
    if isinstance(_field_types(kind.group)[name], _Reference):
        return address  # An inner group lies within the outer one.
    return builder.load(address)


@lower_setattr_generic(_Reference)
def _set_field(context: Any, builder: Any, signature: Any, arguments: Any, name: str) -> None:
    kind, given = signature.args
    value = context.cast(builder, arguments[1], given, _field_types(kind.group)[name])
    builder.store(value, kind.field_address(builder, arguments[0], name))
