"""Compiles a user's function so that it raises an error where numba would quietly depart from Python.

numba lets integers wrap, makes 2 ** -1 zero, and checks neither a list's index nor an array of indices.
"""

import operator
from typing import Any

from llvmlite.ir import Constant, DoubleType
from numba.core import ir, types
from numba.core.compiler_machinery import register_pass
from numba.core.errors import UnsupportedError
from numba.core.lowering import Lower
from numba.core.typed_passes import NativeLowering, NativeParforLowering
from numba.core.types.containers import BaseTuple, List
from numba.cpython.listobj import ListInstance

from udrl.errors import UnstableError

OVERFLOW = (
    "An integer in step or cost has grown too large: the system is unstable, so it has no long-run average. "
    "If such numbers are meant, compute with floats."
)
_WITH_OVERFLOW = {
    operator.add: "sadd_with_overflow",
    operator.iadd: "sadd_with_overflow",
    operator.sub: "ssub_with_overflow",
    operator.isub: "ssub_with_overflow",
    operator.mul: "smul_with_overflow",
    operator.imul: "smul_with_overflow",
}
_POWERS, _SHIFTS = (operator.pow, operator.ipow), (operator.lshift, operator.ilshift)
_BITS = 63


class _StrictLower(Lower):
    def lower_binop(self, resty: Any, expr: Any, op: Any) -> Any:
        if self.fndesc.calltypes[expr].return_type == types.int64:
            self._check_integers(expr, op)
        return super().lower_binop(resty, expr, op)

    def lower_inst(self, inst: Any) -> Any:
        if isinstance(inst, ir.SetItem | ir.StaticSetItem):
            self._check_index(inst.target, inst.index if isinstance(inst, ir.SetItem) else inst.index_var)
        elif isinstance(inst, ir.Assign) and isinstance(expr := inst.value, ir.Expr):
            if expr.op in ("getitem", "static_getitem"):
                self._check_index(expr.value, expr.index if expr.op == "getitem" else expr.index_var)
            elif expr.op == "call":
                is_pow = getattr(self.typeof(expr.func.name), "typing_key", None) in (pow, operator.pow)
                if is_pow and self.typeof(inst.target.name) == types.int64:
                    raise UnsupportedError("pow of integers")
        return super().lower_inst(inst)

    def _check_integers(self, expr: Any, op: Any) -> None:
        builder = self.builder
        if op in _WITH_OVERFLOW:
            result = getattr(builder, _WITH_OVERFLOW[op])(self._integer(expr.lhs), self._integer(expr.rhs))
            self._raise_if(builder.extract_value(result, 1))
        elif op in _POWERS:
            exponent = getattr(self.typeof(expr.rhs.name), "literal_value", None)
            if exponent is None or exponent < 0:
                raise UnsupportedError("an integer to a power that may be negative")
            base = builder.sitofp(self._integer(expr.lhs), DoubleType())
            largest = 2.0 ** (_BITS / max(exponent, 1))
            self._raise_if(
                builder.fcmp_ordered(">=", builder.fmul(base, base), Constant(base.type, largest**2))
            )
        elif op in _SHIFTS:
            value, places = self._integer(expr.lhs), self._integer(expr.rhs)
            self._raise_if(builder.icmp_unsigned(">=", places, Constant(places.type, _BITS)))
            self._raise_if(builder.icmp_signed("!=", builder.ashr(builder.shl(value, places), places), value))

    def _check_index(self, container: Any, index: Any) -> None:
        if index is None:
            return
        container_type, index_type = self.typeof(container.name), self.typeof(index.name)
        parts = index_type if isinstance(index_type, BaseTuple) else [index_type]
        is_many = any(isinstance(part, types.Array | List) for part in parts)
        if is_many or isinstance(container_type, types.NumpyFlatType):
            raise UnsupportedError("an index that numba does not check")
        if isinstance(container_type, List) and isinstance(index_type, types.Integer | types.Boolean):
            entries = ListInstance(self.context, self.builder, container_type, self.loadvar(container.name))
            entries.guard_index(entries.fix_index(self._integer(index)), "list index out of range")

    def _integer(self, variable: Any) -> Any:
        value = self.loadvar(variable.name)
        return self.context.cast(self.builder, value, self.typeof(variable.name), types.int64)

    def _raise_if(self, overflowed: Any) -> None:
        with self.builder.if_then(overflowed, likely=False):
            self.call_conv.return_user_exc(self.builder, UnstableError, (OVERFLOW,))


@register_pass(mutates_CFG=True, analysis_only=False)
class _StrictLowering(NativeLowering):
    _name = "udrl_strict_lowering"
    lowering_class = _StrictLower


def strict_passes(passes: list[Any]) -> list[Any]:
    """numba's pipeline, with the strict lowering in place of its own."""
    lowerings = (NativeLowering, NativeParforLowering)
    return [(_StrictLowering if stage in lowerings else stage, name) for stage, name in passes]
