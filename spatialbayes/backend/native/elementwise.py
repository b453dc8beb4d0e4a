"""Scalar operations on doubles as LLVM text, and loops over them. Truth is 1 or 0."""

import re
from collections.abc import Callable, Sequence
from functools import reduce

from numba.extending import get_cython_function_address


class Unsupported(Exception):
    """The graph holds something that only PyTensor's own compiler can translate."""


_ARITHMETIC = {"Add": "fadd", "Sub": "fsub", "Mul": "fmul", "TrueDiv": "fdiv", "AND": "fmul"}
_COMPARISONS = {"LT": "olt", "LE": "ole", "GT": "ogt", "GE": "oge", "EQ": "oeq", "NEQ": "une"}
_FUNCTIONS = (
    {
        name: f"llvm.{name.lower()}.f64"
        for name in ("Exp", "Log", "Log2", "Log10", "Sqrt", "Sin", "Cos")
    }
    | {
        name: name.lower()
        for name in ("Log1p", "Expm1", "Tan", "Sinh", "Cosh", "Tanh", "Erf", "Erfc")
    }
    | {f"Arc{n}": f"a{n.lower()}" for n in ("Sin", "Cos", "Tan", "Sinh", "Cosh", "Tanh", "Tan2")}
    | {"Abs": "llvm.fabs.f64", "Pow": "llvm.pow.f64", "GammaLn": "lgamma"}
    | {"Maximum": "llvm.maximum.f64", "OR": "llvm.maximum.f64", "Minimum": "llvm.minimum.f64"}
)
_INLINE = tuple(f"@llvm.{name}." for name in ("sqrt", "fabs", "maximum", "minimum"))
_BINARY = ("ArcTan2", "Pow", "Maximum", "Minimum", "OR")
DECLARATIONS = {
    f"declare double @{symbol}(double{', double' * (name in _BINARY)})"
    for name, symbol in _FUNCTIONS.items()
}

# In terms of other operations, which `f` applies by name.
_COMPOSITES: dict[str, Callable[..., str]] = {
    "Neg": lambda f, x: f("Mul", "-1.0", x),
    "Sqr": lambda f, x: f("Mul", x, x),
    "Reciprocal": lambda f, x: f("TrueDiv", "1.0", x),
    "Invert": lambda f, x: f("Sub", "1.0", x),
    "IsNan": lambda f, x: f("NEQ", x, x),
    "IsInf": lambda f, x: f("EQ", f("Abs", x), "0x7FF0000000000000"),
    "Sign": lambda f, x: f("Sub", f("GT", x, "0.0"), f("LT", x, "0.0")),
    "Clip": lambda f, x, low, high: f("Minimum", f("Maximum", x, low), high),
    "Sigmoid": lambda f, x: f("Reciprocal", f("Add", "1.0", f("Exp", f("Neg", x)))),
    "Softplus": lambda f, x: f(
        "Add", f("Maximum", x, "0.0"), f("Log1p", f("Exp", f("Neg", f("Abs", x))))
    ),
    "Log1mexp": lambda f, x: f(
        "Switch",
        f("LT", x, "-0.5"),
        f("Log1p", f("Neg", f("Exp", x))),
        f("Log", f("Neg", f("Expm1", x))),
    ),
}


def instructions(operation: str, operands: Sequence[str], result: str) -> str:
    """Lines that define the register ``result``, and others whose names start with it."""
    lines: list[str] = []

    def emit(text: str) -> str:
        lines.append(f"{result}.{len(lines)} = {text}")
        return f"{result}.{len(lines) - 1}"

    def apply(name: str, *xs: str) -> str:
        typed = ", ".join(f"double {x}" for x in xs)
        if name in _ARITHMETIC:
            return reduce(lambda a, b: emit(f"{_ARITHMETIC[name]} double {a}, {b}"), xs)
        if name in _COMPARISONS:
            truth = emit(f"fcmp {_COMPARISONS[name]} double {xs[0]}, {xs[1]}")
            return emit(f"uitofp i1 {truth} to double")
        if name == "Switch":
            truth = emit(f"fcmp une double {xs[0]}, 0.0")
            return emit(f"select i1 {truth}, double {xs[1]}, double {xs[2]}")
        if name == "Psi":
            address = get_cython_function_address("scipy.special.cython_special", "__pyx_fuse_1psi")
            return emit(f"call double inttoptr (i64 {address} to ptr)({typed}, i32 0)")
        if name in _FUNCTIONS:
            return emit(f"call double @{_FUNCTIONS[name]}({typed})")
        if name in _COMPOSITES:
            return _COMPOSITES[name](apply, *xs)
        raise Unsupported(name)

    last = apply(operation, *operands)
    return "\n".join([*lines, f"{result} = bitcast double {last} to double"])


def is_inline(operation: str, count: int) -> bool:
    """Whether it calls no library function, which would keep a whole loop from being vectorised."""
    calls = re.findall(r"call double (\S+)", instructions(operation, ["%x"] * count, "%y"))
    return all(call.startswith(_INLINE) for call in calls)


def loop(name: str, arguments: Sequence[str], body: str, totals: Sequence[str] = ()) -> str:
    """A function that runs ``body`` for ``%i`` below its first argument, which is positive.

    Each of the ``totals`` is a register that adds to its ``.before``, and ends up in its ``.out``.
    """
    running = (f"{own}.before = phi double [0.0, %start], [{own}, %loop]" for own in totals)
    return f"""define void @{name}(i64 %n, {", ".join(arguments)}) noinline {{
start:
br label %loop
loop:
%i = phi i64 [0, %start], [%next, %loop]
{"\n".join(running)}
{body}
%next = add nuw nsw i64 %i, 1
%more = icmp ult i64 %next, %n
br i1 %more, label %loop, label %done
done:
{"\n".join(f"store double {own}, ptr {own}.out" for own in totals)}
ret void
}}"""


def load(name: str, array: str, at: str = "%i", kind: str = "double") -> str:
    pointer = f"{name}.at = getelementptr {kind}, ptr {array}, i64 {at}"
    return f"{pointer}\n{name} = load {kind}, ptr {name}.at\n"


def store(name: str, array: str) -> str:
    return (
        f"{name}.to = getelementptr double, ptr {array}, i64 %i\nstore double {name}, ptr {name}.to"
    )


def map_loop(name: str, operation: str, vectors: Sequence[bool]) -> str:
    """``out[i] = operation(...)``, whose operands are ``vectors`` or else scalars."""
    arguments = [f"ptr %a{k}" if own else f"double %x{k}" for k, own in enumerate(vectors)]
    body = "".join(load(f"%x{k}", f"%a{k}") for k, own in enumerate(vectors) if own)
    body += instructions(operation, [f"%x{k}" for k in range(len(vectors))], "%y")
    return loop(name, ["ptr noalias %out", *arguments], f"{body}\n{store('%y', '%out')}")


_INDEXED = ["ptr %out", "ptr %to", "ptr %in", "ptr %from"]
_PAIR = load("%j", "%from", kind="i64") + load("%x", "%in", "%j") + load("%k", "%to", kind="i64")
LOOPS = {
    # Nothing is cached or linked twice, so this order of summation is the same in every run.
    "sum": loop(
        "sum",
        ["ptr %in", "ptr %y.out"],
        load("%x", "%in") + "%y = fadd reassoc double %y.before, %x",
        ["%y"],
    ),
    "assign": loop(
        "assign", _INDEXED, _PAIR + load("%old", "%out", "%k") + "store double %x, ptr %old.at"
    ),
    "accumulate": loop(
        "accumulate",
        _INDEXED,
        _PAIR
        + load("%old", "%out", "%k")
        + "%y = fadd double %old, %x\nstore double %y, ptr %old.at",
    ),
}
