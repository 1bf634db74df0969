"""Handing a named tuple from kernel to kernel as one pointer.

Numba spells a tuple out at every call, seven words to an array. With thirty arrays that takes
most of the time to compile, and much of the time to run.
"""

from typing import Any

from numba import types
from numba.core import cgutils
from numba.core.imputils import impl_ret_borrowed
from numba.core.typing.templates import AttributeTemplate, infer_getattr
from numba.extending import intrinsic, lower_getattr_generic, models, register_model


class _Lent(types.Type):
    def __init__(self, record: Any) -> None:
        self.record = record
        super().__init__(f"lent {record}")


@register_model(_Lent)
class _Pointer(models.PrimitiveModel):
    def __init__(self, manager: Any, lent: _Lent) -> None:
        super().__init__(manager, lent, manager.lookup(lent.record).get_value_type().as_pointer())


@infer_getattr
class _Fields(AttributeTemplate):
    key = _Lent

    def generic_resolve(self, lent: _Lent, name: str) -> Any:  # type: ignore[override]
        return dict(zip(lent.record.fields, lent.record.types, strict=True)).get(name)


@lower_getattr_generic(_Lent)
def _read(context: Any, builder: Any, lent: _Lent, pointer: Any, name: str) -> Any:
    place = lent.record.fields.index(name)
    value = builder.load(cgutils.gep_inbounds(builder, pointer, 0, place))
    return impl_ret_borrowed(context, builder, lent.record.types[place], value)


def _address(typing_context: Any, record: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return cgutils.alloca_once_value(builder, arguments[0])

    return _Lent(record)(record), generate


#: A kernel's own argument, for the kernels that it calls. It must not outlive that kernel.
lend: Any = intrinsic(_address)
