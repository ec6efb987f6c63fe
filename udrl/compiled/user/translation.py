"""Compiles a function so that it takes the values that it reads from one more argument.

This is the only module that extends numba's compiler, which it does by two passes in a `pipeline_class`.

The first, `_Rewriter`, sees the function before its types are known. It turns each read of a global, a closure's
variable or an attribute into a read from the array of values. Helpers, methods and partial functions that it calls
are translated in turn. Their `self`, their defaults and any dict or object that holds parameters are looked into
while compiling, and never reach the machine code.

The second, `_Checks`, sees the types. It deals with the few operations in which numba quietly departs from Python.
"""

import inspect
import operator
import random
from collections import Counter
from functools import partial
from types import FunctionType, ModuleType
from typing import Any, NamedTuple

import numpy as np
from numba.core import ir, types
from numba.core.compiler import CompilerBase, DefaultPassBuilder
from numba.core.compiler_machinery import FunctionPass, register_pass
from numba.core.errors import UnsupportedError
from numba.core.ir_utils import build_definitions, find_topo_order
from numba.core.registry import CPUDispatcher
from numba.core.typed_passes import NopythonTypeInference
from numba.core.types.containers import BaseTuple, List
from numba.core.untyped_passes import InlineClosureLikes

from udrl.compiled.user.integers import CHECKED
from udrl.compiled.user.rows import constant_reader
from udrl.compiled.user.snapshot import GENERATORS, names_in
from udrl.compiled.user.sources import (
    Reads,
    Source,
    default_of,
    is_holder,
    is_translated,
    signature_of,
    unwrapped,
)

_VALUES = "udrl_values"
_POSITIONAL = inspect.Parameter.POSITIONAL_OR_KEYWORD


class _Scope(NamedTuple):
    reads: Reads
    function: Source
    #: The parameters that are known while compiling. They are passed as None.
    known: dict[str, Source]
    callers: tuple[Any, ...]


def translated(reads: Reads, function: Source, for_python: bool = False) -> CPUDispatcher:
    """The function with the values as its first argument. Only `for_python` can it be called from there."""
    return _dispatcher(_Scope(reads, function, {}, ()), no_cpython_wrapper=not for_python)


def _dispatcher(scope: _Scope, **options: Any) -> CPUDispatcher:
    function = scope.function.value
    if function.__code__ in scope.callers:  # compiled, it could overflow the stack
        raise UnsupportedError(f"{function.__name__} calls itself")
    twin: Any = FunctionType(function.__code__, function.__globals__, None, None, function.__closure__)
    # numba takes the arguments' names from the signature, and finds them in the code by name.
    names = [_VALUES, *signature_of(function).parameters]
    twin.__signature__ = inspect.Signature([inspect.Parameter(name, _POSITIONAL) for name in names])
    twin.scope = scope
    fixed = {"nopython": True, "nogil": True, "no_cfunc_wrapper": True, "no_cpython_wrapper": True}
    is_helper = bool(
        scope.callers
    )  # the outermost function is udrl's loop, whose indices are known to be right
    checks = {"boundscheck": is_helper, "forceinline": is_helper}
    return CPUDispatcher(twin, {}, fixed | checks | options, pipeline_class=_Compiler)


class _Rewriter:
    def __init__(self, scope: _Scope, code: Any) -> None:
        self._scope, self._reads, self._code = scope, scope.reads, code
        assignments = [each for block in code.blocks.values() for each in block.find_insts(ir.Assign)]
        self._assigned = Counter(each.target.name for each in assignments)
        entry = code.blocks[min(code.blocks)]
        self._values = entry.scope.redefine(_VALUES, entry.loc)  # numba may have dropped its own as unused
        entry.prepend(ir.Assign(ir.Arg(_VALUES, 0, entry.loc), self._values, entry.loc))
        # By the names of the variables that are assigned once.
        self._sources: dict[str, Source] = {}
        self._constants: dict[str, Any] = {}
        self._body: list[Any] = []

    def run(self) -> None:
        for label in find_topo_order(self._code.blocks):
            block = self._code.blocks[label]
            self._body, self._variables = [], block.scope
            for statement in block.body:
                self._place = statement.loc
                if isinstance(statement, ir.Assign):
                    self._rewrite(statement)
                self._body.append(statement)
            block.body = self._body
        self._drop_unused_holders()
        self._code._definitions = build_definitions(self._code.blocks)

    def _rewrite(self, statement: Any) -> None:
        value, name = statement.value, statement.target.name
        is_final = self._assigned[name] == 1
        if isinstance(value, ir.Const) and is_final:
            self._constants[name] = value.value
        elif (source := self._source_of(value)) is not None:
            _refuse_own_draws(source.value)
            if is_final:
                self._sources[name] = source
            if not isinstance(value, ir.Expr):
                statement.value = self._expression_for(source, value.name)
            elif is_holder(self._sources[value.value.name].value):  # numba looks into libraries itself
                statement.value = self._expression_for(
                    source, value.attr if value.op == "getattr" else "entry"
                )
        elif isinstance(value, ir.Expr):
            self._refuse_untranslatable(value)
            if value.op == "call" and value.func.name in self._sources:
                self._rewrite_call(value)

    def _source_of(self, value: Any) -> Source | None:
        """What the right side of an assignment reads from outside, if anything."""
        function = self._scope.function
        follow = partial(self._reads.follow, function)
        if isinstance(value, ir.Var):
            return self._sources.get(value.name)
        if isinstance(value, ir.Arg):
            return self._scope.known.get(value.name)
        if isinstance(value, ir.FreeVar):
            return follow(_cell, value.name)
        if isinstance(value, ir.Global) and value.name in names_in(function.value.__code__):
            source = follow(_global, value.name)
            return source if source.value is value.value else None  # numba adds built-in names of its own
        if not (isinstance(value, ir.Expr) and value.op in ("getattr", "getitem")):
            return None
        if (owner := self._sources.get(value.value.name)) is None:
            return None
        try:
            if value.op == "getattr" and (is_holder(owner.value) or isinstance(owner.value, ModuleType)):
                return self._reads.follow(owner, getattr, value.attr)
            if value.op == "getitem" and is_holder(owner.value) and value.index.name in self._constants:
                return self._reads.follow(owner, operator.getitem, self._constants[value.index.name])
        except (AttributeError, LookupError, TypeError):
            pass  # numba objects too, unless that line is never reached
        return None

    def _expression_for(self, source: Source, name: str) -> Any:
        value = source.value
        if (data := self._reads.as_data(source)) is not None:
            read = self._variable(ir.Global("read", constant_reader(*data), self._place))
            return ir.Expr.call(read, [self._values], (), self._place)
        if isinstance(value, tuple):
            parts = (self._reads.follow(source, operator.getitem, i) for i in range(len(value)))
            variables = [self._variable(self._expression_for(part, name)) for part in parts]
            return ir.Expr.build_tuple(variables, self._place)
        is_opaque = is_holder(value) or is_translated(value) or isinstance(value, list | np.ndarray)
        return ir.Global(name, _Opaque() if is_opaque else value, self._place)

    def _rewrite_call(self, call: Any) -> None:
        """Call the helper's translation in its place, with the values first and every argument by position."""
        if (found := unwrapped(self._reads, self._sources[call.func.name])) is None:
            return
        function, first, named = found
        signature = signature_of(function.value)
        is_variadic = any(each.kind.name.startswith("VAR_") for each in signature.parameters.values())
        if is_variadic or call.vararg or call.varkwarg:
            raise UnsupportedError(f"{function.value.__name__} takes or is given *arguments")
        try:
            given = signature.bind(*first, *call.args, **(named | dict(call.kws))).arguments
        except TypeError:
            return  # numba objects, unless that line is never reached
        known, arguments = {}, [self._values]
        for name in signature.parameters:
            argument = given[name] if name in given else self._reads.follow(function, default_of, name)
            source = argument if isinstance(argument, Source) else self._sources.get(argument.name)
            if source is not None:
                known[name], argument = source, self._variable(ir.Const(None, self._place))
            arguments.append(argument)
        callers = (*self._scope.callers, self._scope.function.value.__code__)
        helpers, key = self._reads.helpers, (function.route, *((name, known[name].route) for name in known))
        if key not in helpers:
            helpers[key] = _dispatcher(_Scope(self._reads, function, known, callers))
        call.func = self._variable(ir.Global(function.value.__name__, helpers[key], self._place))
        call.args, call.kws = arguments, ()

    def _refuse_untranslatable(self, expression: Any) -> None:
        if expression.op in ("binop", "inplace_binop"):
            operands = (self._sources.get(each.name) for each in (expression.lhs, expression.rhs))
            is_search = expression.fn is operator.contains
            if not is_search and any(each and isinstance(each.value, list) for each in operands):
                raise UnsupportedError("arithmetic on a list that it reads")  # which is held as an array
        if expression.op == "make_function":
            namespace, code = self._scope.function.value.__globals__, expression.code
            read = [namespace[name] for name in names_in(code) if name in namespace]
            if code.co_freevars or not all(
                isinstance(each, ModuleType) and not is_holder(each) for each in read
            ):
                raise UnsupportedError("an inner function that reads outer values, such as a generator")

    def _variable(self, value: Any) -> Any:
        variable = self._variables.redefine("$udrl", self._place)
        self._body.append(ir.Assign(value, variable, self._place))
        return variable

    def _drop_unused_holders(self) -> None:
        """numba cannot type them. Dropping a tuple can leave its parts unused."""
        blocks, has_dropped = self._code.blocks.values(), True
        while has_dropped:
            used = Counter(each.name for block in blocks for line in block.body for each in line.list_vars())
            has_dropped = False
            for block in blocks:
                kept = [line for line in block.body if not (_holds(line) and used[line.target.name] == 1)]
                has_dropped |= len(kept) < len(block.body)
                block.body = kept


class _Opaque:
    """Stands for what was only to be looked into. If it is used in any other way, numba declines."""


def _holds(line: Any) -> bool:
    if not isinstance(line, ir.Assign):
        return False
    if isinstance(line.value, ir.Expr):
        return line.value.op == "build_tuple"
    return isinstance(line.value, ir.Global) and isinstance(line.value.value, _Opaque)


def _refuse_own_draws(value: Any) -> None:
    """numba would compile them with a generator of its own."""
    owner = getattr(value, "__self__", value)
    if value is np.random or value is random or isinstance(owner, GENERATORS):
        raise UnsupportedError("it may draw random numbers of its own")


def _cell(function: Any, name: str) -> Any:
    return function.__closure__[function.__code__.co_freevars.index(name)].cell_contents


def _global(function: FunctionType, name: str) -> Any:
    return function.__globals__.get(name, _Opaque)


@register_pass(mutates_CFG=False, analysis_only=False)
class _Translation(FunctionPass):
    _name = "udrl_translation"

    def __init__(self) -> None:
        super().__init__()

    def run_pass(self, state: Any) -> bool:
        _Rewriter(state.func_id.func.scope, state.func_ir).run()
        state.typingctx.refresh()  # for the readers that it has made
        return True


@register_pass(mutates_CFG=False, analysis_only=False)
class _Checks(FunctionPass):
    _name = "udrl_checks"

    def __init__(self) -> None:
        super().__init__()

    def run_pass(self, state: Any) -> bool:
        for node, signature in state.calltypes.items():
            operation = node.op if isinstance(node, ir.Expr) else type(node).__name__
            if signature is None:
                continue
            if operation in ("getitem", "static_getitem", "SetItem", "StaticSetItem"):
                _refuse_unchecked_index(*signature.args[:2])
            elif signature.return_type == types.int64 and operation in ("binop", "inplace_binop"):
                _check_integers(node, state.typemap[node.rhs.name])
            elif signature.return_type == types.int64 and operation == "call":
                _refuse_integer_pow(state.typemap[node.func.name])
        return True


def _refuse_unchecked_index(container: Any, index: Any) -> None:
    """Out of range, these would read or overwrite other memory. The arguments are types."""
    parts = index if isinstance(index, BaseTuple) else [index]
    is_many = any(isinstance(part, types.Array | List) for part in parts)
    if is_many or isinstance(container, types.NumpyFlatType):
        raise UnsupportedError("an index that numba does not check")


def _refuse_integer_pow(function_type: Any) -> None:
    if getattr(function_type, "typing_key", None) in (pow, operator.pow):
        raise UnsupportedError("pow of integers")


def _check_integers(expression: Any, right_type: Any) -> None:
    operation = expression.fn if expression.op == "binop" else expression.immutable_fn
    if operation is operator.pow and getattr(right_type, "literal_value", -1) < 0:
        raise UnsupportedError("an integer to a power that may be negative")  # numba makes 2 ** -1 zero
    if operation in CHECKED:
        expression.fn = expression.immutable_fn = CHECKED[operation]
        expression.static_lhs = expression.static_rhs = ir.UNDEFINED  # only operators take constants so


class _Compiler(CompilerBase):
    def define_pipelines(self) -> list[Any]:
        pipeline = DefaultPassBuilder.define_nopython_pipeline(self.state)
        # Comprehensions are then part of the function, and nothing has yet been decided from a value.
        pipeline.add_pass_after(_Translation, InlineClosureLikes)
        pipeline.add_pass_after(_Checks, NopythonTypeInference)
        pipeline.finalize()
        return [pipeline]
