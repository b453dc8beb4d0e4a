"""A log density, its gradient and some variables, as C functions of the sampler's position."""

import ctypes
from collections.abc import Sequence
from typing import Any

import llvmlite.binding as llvm
import numpy as np

from spatialbayes.backend.native import elementwise
from spatialbayes.backend.native.elementwise import Unsupported
from spatialbayes.backend.native.fusion import Buffer
from spatialbayes.backend.native.lowering import Lowered, Lowering
from spatialbayes.backend.native.program import View
from spatialbayes.numerics import Array

_VECTORISED_ABOVE = 500  # coordinates; below it, optimising the loops costs more than it saves
_DECLARATIONS = """declare ptr @malloc(i64)
declare void @free(ptr)
declare ptr @memcpy(ptr, ptr, i64)
define i32 @copy(i64 %n, i64 %m, ptr %position, ptr %out, ptr %unused) {
%bytes = mul i64 %n, 8
call ptr @memcpy(ptr %out, ptr %position, i64 %bytes)
ret i32 0
}"""
# A positive status tells nutpie that the step diverged, and a negative one to stop.
_STATUS = """%density = load double, ptr %value
%slopes.at = alloca double
call void @sum(i64 {size}, ptr %gradient, ptr %slopes.at)
%slopes = load double, ptr %slopes.at
%both = fadd double %density, %slopes
%zero = fsub double %both, %both
%broken = fcmp uno double %zero, 0.0
%status = zext i1 %broken to i32
ret i32 %status"""
# One call for many draws, so that threads do not queue for Python's lock.
_EACH = """define i32 @each(i64 %n, ptr %positions, ptr %outs) {{
start:
br label %loop
loop:
%i = phi i64 [0, %start], [%next, %loop]
%position = getelementptr [{size} x double], ptr %positions, i64 %i
%out = getelementptr [{width} x double], ptr %outs, i64 %i
%status = call i32 @variables(ptr %position, ptr %out)
%next = add i64 %i, 1
%fine = icmp eq i32 %status, 0
%left = icmp ult i64 %next, %n
%more = and i1 %fine, %left
br i1 %more, label %loop, label %done
done:
ret i32 %status
}}"""
_SIZE, _POINTER = ctypes.c_size_t, ctypes.c_void_p


class NativeDensity:
    """``outputs`` are the density, its slope in each of the ``inputs``, and then the variables.

    The position is the inputs end to end. It raises `Unsupported` unless, at the given values, the
    machine code agrees with PyTensor's own evaluation.
    """

    def __init__(self, inputs: dict[Any, Array], outputs: Sequence[Any]) -> None:
        lowering, position, known, self.size = Lowering(), Buffer("%position"), {}, 0
        for variable, value in inputs.items():
            index = self.size + np.arange(value.size).reshape(value.shape)
            known[variable] = Lowered(View(position, index) if value.size else value, value)
            self.size += value.size
        with np.errstate(all="ignore"):
            density, *rest = lowering.graph(outputs, known)
        slopes, variables, program = rest[: len(inputs)], rest[len(inputs) :], lowering.program
        self._examples = [np.asarray(variable.number) for variable in variables]
        program.loops["sum"] = elementwise.LOOPS["sum"]
        functions = [
            program.function(
                "@gradient(i64 %n, ptr %position, ptr %gradient, ptr %value, ptr %unused)",
                [*_end_to_end("%gradient", slopes), ("%value", 0, density.value)],
                _STATUS.format(size=self.size),
            ),
            program.function(
                "@variables(ptr %position, ptr %out)", _end_to_end("%out", variables), "ret i32 0"
            ),
        ]
        text = [
            _DECLARATIONS,
            *sorted(elementwise.DECLARATIONS),
            *program.loops.values(),
            *functions,
            _EACH.format(size=self.size, width=sum(own.size for own in self._examples)),
        ]
        self._held, self._engine = (
            program.held,
            _compile("\n".join(text), self.size > _VECTORISED_ABOVE),
        )
        self.gradient_address, self.copy_address, address = (
            self._engine.get_function_address(name) for name in ("gradient", "copy", "each")
        )
        self._gradient = ctypes.CFUNCTYPE(ctypes.c_int, _SIZE, *[_POINTER] * 4)(
            self.gradient_address
        )
        self._variables = ctypes.CFUNCTYPE(ctypes.c_int, _SIZE, _POINTER, _POINTER)(address)
        at = np.concatenate([value.ravel() for value in inputs.values()])
        found: list[Any] = [*self.gradient(at), *(values[0] for values in self.variables(at[None]))]
        expected = [
            density.number,
            np.concatenate([np.ravel(s.number) for s in slopes]),
            *self._examples,
        ]
        for ours, theirs in zip(found, expected, strict=True):
            slack = 1e-6 * (1.0 + np.abs(theirs, dtype=float).max(initial=0.0))
            if not np.allclose(
                ours, theirs, rtol=0.0, atol=np.nan_to_num(slack, posinf=0.0), equal_nan=True
            ):
                raise Unsupported("its machine code disagrees with PyTensor")

    def gradient(self, position: Array) -> tuple[float, Array]:
        """The density and its gradient. Other threads may run meanwhile."""
        position, out = np.ascontiguousarray(position, float), np.empty(self.size + 1)
        start = out.ctypes.data
        _require(
            self._gradient(self.size, position.ctypes.data, start, start + 8 * self.size, None)
        )
        return float(out[-1]), out[:-1]

    def variables(self, positions: Array) -> list[Array]:
        """Each variable, at the positions along the first axis."""
        ends = np.cumsum([example.size for example in self._examples])
        positions, out = (
            np.ascontiguousarray(positions, float),
            np.empty((len(positions), ends[-1])),
        )
        if len(positions):
            _require(self._variables(len(positions), positions.ctypes.data, out.ctypes.data))
        pairs = zip(np.split(out, ends[:-1], axis=1), self._examples, strict=True)
        return [
            part.reshape(len(out), *like.shape).astype(like.dtype, copy=False)
            for part, like in pairs
        ]


def _end_to_end(pointer: str, parts: Sequence[Lowered]) -> list[tuple[str, int, Any]]:
    starts = np.cumsum([0, *(np.size(part.number) for part in parts)])
    return [(pointer, start, part.value) for start, part in zip(starts, parts, strict=False)]


def _require(status: int) -> None:
    if status < 0:
        raise RuntimeError("A kernel raised an error while the model's density was evaluated.")


def _compile(text: str, vectorise: bool) -> Any:
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    features = llvm.get_host_cpu_features().flatten()
    machine = llvm.Target.from_default_triple().create_target_machine(
        llvm.get_host_cpu_name(), features, jit=True
    )
    module = llvm.parse_assembly(text, llvm.create_context())
    module.triple, module.data_layout = machine.triple, str(machine.target_data)
    module.verify()
    if vectorise:
        builder = llvm.create_pass_builder(machine, llvm.create_pipeline_tuning_options(2))
        builder.getModulePassManager().run(module, builder)
    engine = llvm.create_mcjit_compiler(module, machine)
    engine.finalize_object()
    return engine
