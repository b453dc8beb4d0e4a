"""Running elementwise steps on long arrays in one loop, so that their values stay in registers."""

from collections.abc import Sequence
from dataclasses import dataclass

from spatialbayes.backend.native import elementwise

LEAST_SIZE = 4000  # shorter arrays stay in the cache, and a loop of their own costs compilation


@dataclass(frozen=True)
class Buffer:
    """A register that holds one double, or else points to several. ``free`` gives them back."""

    name: str
    scalar: bool = False
    free: str = ""


@dataclass(frozen=True)
class Loop:
    """An elementwise operation, or else a "Sum". Operands are LLVM's, as ``ptr`` or ``double``."""

    operation: str
    operands: Sequence[str]
    size: int


@dataclass(frozen=True, eq=False)
class Step:
    """``text`` defines the buffers, or only the operands if a ``loop`` is still to be written."""

    defined: Sequence[Buffer]
    reads: Sequence[Buffer]
    text: str
    loop: Loop | None = None


def fused(steps: Sequence[Step], functions: dict[str, str]) -> list[Step]:
    """The same program with its loops written into ``functions``. The last step stays last."""
    waiting, pending, found = list(steps), {b for step in steps for b in step.defined}, list[Step]()
    while waiting:
        # Whatever can run without a loop does so first, which leaves the most loops ready to join.
        later = list[Step]()
        for step in waiting:
            if step.loop or pending.intersection(step.reads) or (step is steps[-1] and later):
                later.append(step)
            else:
                found.append(step)
                pending.difference_update(step.defined)
        group = _group(later, pending)
        waiting = [step for step in later if step not in group]
        if group:
            found.append(_merged(group, {b for step in waiting for b in step.reads}, functions))
            pending.difference_update(b for step in group for b in step.defined)
    return found


def _group(steps: Sequence[Step], pending: set[Buffer]) -> list[Step]:
    """The first loop that is ready, and all of its size that need no more than its own entries."""
    group, inside, size = list[Step](), set[Buffer](), None
    for step in steps:
        if step.loop is None or size not in (None, step.loop.size):
            continue
        # A run of this size is the whole buffer, but a single entry may come from anywhere in it.
        awaited = [b for b in step.reads if b in pending]
        if all(
            b in inside and awaited.count(b) == step.loop.operands.count(f"ptr {b.name}")
            for b in awaited
        ):
            group.append(step)
            inside.update(b for b in step.defined if not b.scalar)
            size = step.loop.size
    return group


def _merged(group: Sequence[Step], wanted: set[Buffer], functions: dict[str, str]) -> Step:
    """One step for the group, which stores only the ``wanted`` arrays."""
    loops = [(step.defined[0], step.loop) for step in group if step.loop]
    size, name = loops[0][1].size, f"fused{len(functions)}"
    values, passed, parameters = dict[str, str](), list[str](), list[str]()
    before, body, after, totals = [step.text for step in group], list[str](), list[str](), []
    for k, (out, loop) in enumerate(loops):
        for operand in loop.operands:
            if operand not in values:
                own = values[operand] = f"%x{len(passed)}"
                vector = operand.startswith("ptr")
                passed.append(operand)
                parameters.append(f"ptr {own}s" if vector else f"double {own}")
                body.append(elementwise.load(own, f"{own}s") * vector)
        operands = [values[operand] for operand in loop.operands]
        if loop.operation == "Sum":
            totals.append(f"%y{k}")
            body.append(f"%y{k} = fadd reassoc double %y{k}.before, {operands[0]}")
            before.append(f"{out.name}.at = alloca double")
            after.append(f"{out.name} = load double, ptr {out.name}.at")
            passed.append(f"ptr {out.name}.at")
        else:
            body.append(elementwise.instructions(loop.operation, operands, f"%y{k}"))
            values[f"ptr {out.name}"] = f"%y{k}"
            if out not in wanted:
                continue
            body.append(elementwise.store(f"%y{k}", f"%y{k}.out"))
            before.append(f"{out.name} = call ptr @malloc(i64 {8 * size})")
            passed.append(f"ptr {out.name}")
        parameters.append(f"ptr noalias %y{k}.out")
    functions[name] = elementwise.loop(name, parameters, "\n".join(body), totals)
    text = "\n".join([*before, f"call void @{name}(i64 {size}, {', '.join(passed)})", *after])
    made = [out for out, _ in loops]
    reads = [b for step in group for b in step.reads if b not in made]
    return Step([out for out in made if out.scalar or out in wanted], reads, text)
