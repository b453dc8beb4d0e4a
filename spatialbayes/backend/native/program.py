"""A straight-line program on buffers of doubles, written as LLVM text."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import count
from typing import Any

import numba
import numpy as np
from numba.core.runtime import _nrt_python

from spatialbayes.backend.native import elementwise, fusion
from spatialbayes.backend.native.elementwise import Unsupported
from spatialbayes.backend.native.fusion import Buffer, Loop, Step
from spatialbayes.numerics import Array

_ON_STACK, _UNROLLED = 256, 4  # doubles
_SPARE_STACK, _ON_SPARE_STACK = 16_000, 1000  # doubles in all for larger buffers, and in each
_RELEASE = f"call void inttoptr (i64 {_nrt_python.c_helpers['MemInfo_release']} to ptr)"


@dataclass(frozen=True, eq=False)
class View:
    """An array whose entries are those of a buffer at ``index``."""

    buffer: Buffer
    index: Array

    @cached_property
    def key(self) -> Any:
        flat = self.index.ravel()
        regular = _is_run(flat) or (flat == flat[0]).all()
        return (
            self.buffer.name,
            self.index.shape,
            (flat[0], flat[-1]) if regular else flat.tobytes(),
        )


type Value = View | Array  # the latter is a constant


def _is_run(index: Array) -> bool:
    return bool((np.diff(index.ravel()) == 1).all())


def shape_of(value: Value) -> tuple[int, ...]:
    return np.shape(value.index if isinstance(value, View) else value)


def rearranged(value: Value, function: Any) -> Value:
    """By a NumPy function that only moves entries."""
    if not isinstance(value, View):
        return np.asarray(function(value))
    index = np.asarray(function(value.index))
    return View(value.buffer, index) if index.size else np.zeros(index.shape)


def uniform(value: Value) -> Value | None:
    """The one entry, if all are the same."""
    entries = np.asarray(value.index if isinstance(value, View) else value)
    same = entries.size and (not any(entries.strides) or (entries == entries.flat[0]).all())
    return rearranged(value, lambda array: np.asarray(array).flat[0]) if same else None


def _on_heap(name: str) -> Buffer:
    return Buffer(name, free=f"call void @free(ptr {name})")


class Program:
    """Steps that each define buffers from earlier ones. ``held`` keeps addresses valid."""

    def __init__(self) -> None:
        self.held: list[Any] = []
        self.loops: dict[str, str] = {}
        self._spare = _SPARE_STACK
        self._steps: list[Step] = []
        self._numbers, self._reads, self._lines = count(), list[Buffer](), list[str]()

    def _register(self, text: str | None = None) -> str:
        name = f"%r{next(self._numbers)}"
        if text:
            self._lines.append(f"{name} = {text}")
        return name

    def _finish(self, *defined: Buffer, loop: Loop | None = None) -> None:
        self._steps.append(Step(defined, self._reads, "\n".join(self._lines), loop))
        self._reads, self._lines = [], []

    def _allocate(self, size: int) -> Buffer:
        spare = _ON_STACK < size <= min(self._spare, _ON_SPARE_STACK)
        if size <= _ON_STACK or spare:
            self._spare -= size * spare
            return Buffer(self._register(f"alloca [{size} x double]"))
        return _on_heap(self._register(f"call ptr @malloc(i64 {8 * size})"))

    def _address(self, array: Array) -> str:
        self.held.append(array)
        return f"inttoptr (i64 {array.ctypes.data} to ptr)"

    def _offset(self, pointer: str, position: int) -> str:
        return (
            self._register(f"getelementptr i64, ptr {pointer}, i64 {position}")
            if position
            else pointer
        )

    def _scalar(self, value: Value) -> str:
        if not isinstance(value, View):
            return f"0x{int(np.float64(value).view(np.uint64)):016X}"
        self._reads.append(value.buffer)
        if value.buffer.scalar:
            return value.buffer.name
        return self._register(
            f"load double, ptr {self._offset(value.buffer.name, int(value.index))}"
        )

    def _pointer(self, value: Value) -> str:
        """To a constant, or to a view that `_contiguous` gave."""
        if not isinstance(value, View):
            return self._address(np.ascontiguousarray(value, float))
        self._reads.append(value.buffer)
        return self._offset(value.buffer.name, value.index.flat[0])

    def _contiguous(self, value: Value) -> Value:
        if not isinstance(value, View) or (not value.buffer.scalar and _is_run(value.index)):
            return value
        return self.assemble(value.index.shape, [(np.arange(value.index.size), value)])

    def _call(self, loop: str, size: int, arguments: Sequence[str]) -> str:
        if loop in elementwise.LOOPS:
            self.loops[loop] = elementwise.LOOPS[loop]
        return f"call void @{loop}(i64 {size}, {', '.join(arguments)})"

    def _indexed(self, loop: str, out: str, to: Array, value: View) -> None:
        source = value.buffer.name
        if value.buffer.scalar:
            source = self._register("alloca double")
            self._lines.append(f"store double {value.buffer.name}, ptr {source}")
        self._reads.append(value.buffer)
        tables = [self._address(np.array(at, np.int64, order="C")) for at in (to, value.index)]
        pointers = [f"ptr {pointer}" for pointer in (out, tables[0], source, tables[1])]
        self._lines.append(self._call(loop, to.size, pointers))

    def _copy(self, out: str, to: Array, value: Value) -> None:
        flat = rearranged(value, np.ravel)
        if to.size <= _UNROLLED:
            for k, position in enumerate(to):
                entry = self._scalar(rearranged(flat, lambda array, k=k: array[k]))
                self._lines.append(f"store double {entry}, ptr {self._offset(out, position)}")
        elif isinstance(flat, View) and not (_is_run(to) and _is_run(flat.index)):
            self._indexed("assign", out, to, flat)
        else:
            ends = f"ptr {self._offset(out, to[0])}, ptr {self._pointer(flat)}"
            self._lines.append(f"call ptr @memcpy({ends}, i64 {8 * to.size})")

    def _view(self, buffer: Buffer, shape: tuple[int, ...]) -> View:
        return View(buffer, np.arange(np.prod(shape, dtype=int)).reshape(shape))

    def assemble(
        self, shape: tuple[int, ...], parts: Sequence[tuple[Array, Value]], add: bool = False
    ) -> View:
        """An array of zeros, with each part's entries put or added at its flat positions."""
        start = np.zeros(np.prod(shape, dtype=int))
        out, views = self._allocate(start.size), [p for p in parts if isinstance(p[1], View)]
        if add or sum(to.size for to, _ in views) < start.size:
            for to, value in parts:
                if not isinstance(value, View):
                    np.add.at(start, to, np.ravel(value))
            self._copy(out.name, np.arange(start.size), start)
        for to, view in views:
            assert isinstance(view, View)
            self._indexed("accumulate", out.name, to, view) if add else self._copy(
                out.name, to, view
            )
        self._finish(out)
        return self._view(out, shape)

    def total(self, value: View) -> View:
        source, size = f"ptr {self._pointer(self._contiguous(value))}", value.index.size
        if size >= fusion.LEAST_SIZE:
            out = Buffer(self._register(), scalar=True)
            self._finish(out, loop=Loop("Sum", [source], size))
        else:
            slot = self._register("alloca double")
            self._lines.append(self._call("sum", size, [source, f"ptr {slot}"]))
            self._finish(out := Buffer(self._register(f"load double, ptr {slot}"), scalar=True))
        return self._view(out, ())

    def map(self, operation: str, operands: Sequence[Value], shape: tuple[int, ...]) -> View:
        """An elementwise operation, with broadcasting."""
        same = [uniform(value) for value in operands]
        scalars = [one for one in same if one is not None]
        if len(scalars) == len(operands):
            name = self._register()
            self._lines.append(
                elementwise.instructions(operation, [*map(self._scalar, scalars)], name)
            )
            self._finish(out := Buffer(name, scalar=True))
            return View(out, np.broadcast_to(0, shape))
        whole = [
            self._contiguous(rearranged(value, lambda a: np.broadcast_to(a, shape)))
            if one is None
            else one
            for value, one in zip(operands, same, strict=True)
        ]
        vectors, size = [one is None for one in same], int(np.prod(shape))
        arguments = [
            f"ptr {self._pointer(value)}" if vector else f"double {self._scalar(value)}"
            for value, vector in zip(whole, vectors, strict=True)
        ]
        if size >= fusion.LEAST_SIZE and elementwise.is_inline(operation, len(arguments)):
            self._finish(out := _on_heap(self._register()), loop=Loop(operation, arguments, size))
            return self._view(out, shape)
        name, out = f"{operation}_{''.join('sv'[v] for v in vectors)}", self._allocate(size)
        if name not in self.loops:
            self.loops[name] = elementwise.map_loop(name, operation, vectors)
        self._lines.append(self._call(name, size, [f"ptr {out.name}", *arguments]))
        self._finish(out)
        return self._view(out, shape)

    def kernel(
        self,
        function: Any,
        operands: Sequence[Value],
        given: Sequence[Array],
        results: Sequence[Array],
    ) -> list[Value]:
        """A call of a numba function, which has just turned the arrays ``given`` into ``results``.

        numba passes an array as its owner, parent, size, item size, data, shape and strides.
        """
        named = function.py_func.__code__.co_argcount
        folded = [*given[:named], *([tuple(given[named:])] if len(given) > named else [])]
        compiled = function.overloads[tuple(map(numba.typeof, folded))]
        signature = compiled.signature
        native = compiled.target_context.call_conv.get_function_type(
            signature.return_type, signature.args
        )
        plain = all(r.dtype == float and r.flags.c_contiguous for r in results)
        aliased = any(np.may_share_memory(r, a) for r in results for a in given)
        if not plain or aliased or len(native.args) != 2 + sum(5 + 2 * a.ndim for a in given):
            raise Unsupported(function.__name__)
        self.held.append(compiled)
        operands, arguments = [self._contiguous(value) for value in operands], list[str]()
        for value, array in zip(operands, given, strict=True):
            if isinstance(value, View) and array.dtype != float:
                raise Unsupported(f"{array.dtype} for {function.__name__}")
            data = self._pointer(value) if isinstance(value, View) else self._address(array)
            sizes = [f"i64 {n}" for n in (array.size, array.itemsize, *array.shape, *array.strides)]
            arguments += ["ptr null", "ptr null", *sizes[:2], f"ptr {data}", *sizes[2:]]
        starts = np.cumsum([0, *(5 + 2 * result.ndim for result in results)])
        found = self._register(f"alloca [{starts[-1]} x i64]")
        address = compiled.library.get_pointer_to_function(compiled.fndesc.llvm_func_name)
        passed = ", ".join([f"ptr {found}", "ptr %error", *arguments])
        call = f"call i32 inttoptr (i64 {address} to ptr)({passed})"
        fine, buffers = self._register(f"icmp eq i32 {self._register(call)}, 0"), []
        self._lines += [f"br i1 {fine}, label {fine}.on, label %failed", f"{fine[1:]}.on:"]
        for start in starts[:-1]:
            owner, data = (
                self._register(f"load ptr, ptr {self._offset(found, start + k)}") for k in (0, 4)
            )
            buffers.append(Buffer(data, free=f"{_RELEASE}(ptr {owner})"))
        self._finish(*buffers)
        pairs = zip(buffers, results, strict=True)
        return [self._view(b, r.shape) if r.size else r for b, r in pairs]

    def function(self, header: str, outputs: Sequence[tuple[str, int, Value]], ending: str) -> str:
        """Only the steps that these outputs need. Each goes to a pointer, at an offset."""
        for pointer, start, value in outputs:
            self._copy(pointer, start + np.arange(np.prod(shape_of(value), dtype=int)), value)
        self._finish()
        steps = [self._steps.pop()]
        needed = set(steps[0].reads)
        for step in reversed(self._steps):
            if needed.intersection(step.defined):
                steps.append(step)
                needed.update(step.reads)
        lines, live = list[str](), set[Buffer]()
        for step in reversed(fusion.fused(steps[::-1], self.loops)):
            lines += [b.free for b in dict.fromkeys([*step.defined, *step.reads]) if b not in live]
            lines.append(step.text)
            live.update(step.reads)
        body = "\n".join(filter(None, reversed(lines)))
        opening = f"define i32 {header} noinline optnone {{\n%error = alloca ptr"
        return f"{opening}\n{body}\n{ending}\nfailed:\nret i32 -1\n}}"
