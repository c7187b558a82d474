"""The work in a compiled GPU program, read from its text."""

import math
import re
from collections import Counter, defaultdict
from collections.abc import Iterator
from typing import NamedTuple

from bench.accelerator.a100 import FLOPS, Work
from bench.accelerator.trips import SITE

_KERNELS = {"fusion", "custom-call", "copy", "sort"}
# Operations that read their operands at other places than they write.
_MOVES = {"bitcast", "reshape", "transpose", "broadcast", "slice", "dynamic-slice", "gather", "pad", "reverse"}
# Real operations for one real entry and for one complex entry.
_OPERATIONS = {
    **dict.fromkeys(["add", "subtract", "reduce", "maximum", "minimum"], (1, 2)),
    **dict.fromkeys(["divide", "sqrt", "rsqrt"], (16, 40)),
    **dict.fromkeys(["log", "log-plus-one", "exponential", "sine", "cosine", "atan2", "power"], (40, 120)),
    "multiply": (1, 6),
    "dot": (2, 8),
}
# Real operations in a complex eigendecomposition, over the cube of its size: eight Jacobi sweeps.
_EIGH_OPERATIONS = 8 * 32


class Instruction(NamedTuple):
    """`arrays` has the type and the dimensions of each result."""

    arrays: list[tuple[str, list[int]]]
    operation: str
    operands: list[str]
    attributes: str

    @property
    def entries(self) -> int:
        return max((math.prod(dimensions) for _, dimensions in self.arrays), default=1)

    @property
    def size(self) -> int:
        return sum(math.prod(dimensions) * _bits(kind) // 8 for kind, dimensions in self.arrays)

    def called(self, role: str) -> list[str]:
        return re.findall(r"%([\w.-]+)", re.findall(rf"\b{role}=(\{{.*?\}}|\S+)", self.attributes)[0])

    @property
    def branches(self) -> list[str]:
        """A conditional's false branch and its true one."""
        if "true_computation" in self.attributes:
            return self.called("false_computation") + self.called("true_computation")
        return self.called("branch_computations")


Computation = dict[str, Instruction]


class Loop(NamedTuple):
    """A loop whose test the host reads: its passes in the whole run, and the mean work of one."""

    depth: int
    passes: float
    work: Work


class Program:
    """A program's text, with the tally of `named_sites` for the same function and data."""

    def __init__(self, text: str, tally: Counter[str]) -> None:
        self.tally, self.computations = tally, dict(_parse(text))
        self.loops: list[Loop] = []
        self.work = self._run("ENTRY", 1, 0)

    @property
    def largest_constant(self) -> int:
        """In bytes."""
        lines = (line for computation in self.computations.values() for line in computation.values())
        return max(line.size for line in lines if line.operation == "constant")

    def _run(self, name: str, times: float, depth: int) -> Work:
        """The mean work of a computation that is run this many times."""
        work, computation = Work(), self.computations[name]
        for line in computation.values():
            if line.operation in _KERNELS:
                work = work.plus(self.kernel(line, computation))
            elif line.operation == "call":
                work = work.plus(self._run(line.called("to_apply")[0], times, depth))
            elif line.operation == "while":
                work = work.plus(self._loop(line, times, depth))
            elif line.operation == "conditional":
                taken, work = self._passes(line), work.plus(Work(reads=1))
                for branch, share in zip(line.branches, (1 - taken, taken), strict=True):
                    work = work.plus(self._run(branch, times * share, depth), share)
        return work

    def _loop(self, line: Instruction, times: float, depth: int) -> Work:
        body, known = line.called("body")[0], re.search(r'"known_trip_count":\{"n":"(\d+)"', line.attributes)
        if known:
            return Work().plus(self._run(body, times * int(known[1]), depth), int(known[1]))
        passes, place = self._passes(line), len(self.loops)
        test = self._run(line.called("condition")[0], times, depth).plus(Work(reads=1))
        one_pass = self._run(body, times * passes, depth + 1).plus(test)
        self.loops.insert(place, Loop(depth, times * passes, one_pass))
        return test.plus(one_pass, passes)

    def _passes(self, line: Instruction) -> float:
        """The mean passes of a loop, or the share of the times that a true branch is taken."""
        site = re.findall(SITE, line.attributes)[-1]
        assert site in self.tally, "the two programs have different loops"
        return self.tally[f"{site}/pass"] / max(self.tally[site], 1)

    def kernel(self, line: Instruction, computation: Computation) -> Work:
        """One launch."""
        if line.operation == "fusion":
            return _fused(self.computations[line.called("calls")[0]])
        operands = [computation[name] for name in line.operands]
        terms = re.search(r'"lhs_contracting_dimensions":\["(\d+)"', line.attributes)
        if terms:
            arithmetic = _seconds(line, "dot", math.prod(line.arrays[0][1]) * operands[0].arrays[0][1][int(terms[1])])
        elif re.search(r'custom_call_target="\w*(syev|heev)', line.attributes):
            kind, dimensions = operands[0].arrays[0]
            arithmetic = _EIGH_OPERATIONS * math.prod(dimensions) * dimensions[-1] / FLOPS[_precision(kind)]
        else:
            arithmetic = 0
        return Work(1, 0, sum(part.size for part in (line, *operands)), arithmetic)


def _fused(body: Computation) -> Work:
    """A fused kernel works a value out again for each place that reads it, and fetches an entry from memory once."""
    root = next(reversed(body))
    results = body[root].operands if body[root].operation == "tuple" else [root]
    uses: dict[str, dict[int, float]] = defaultdict(dict)  # for each way of indexing a value, how often it is needed
    moved = arithmetic = 0.0
    for name in results:
        written = body[name]
        while written.operation == "bitcast" and body[written.operands[0]].operation == "dynamic-update-slice":
            name, written = written.operands[0], body[written.operands[0]]
        if written.operation in ("dynamic-update-slice", "scatter"):  # in place
            name = written.operands[1 if written.operation == "dynamic-update-slice" else -1]
        uses[name][0], moved = body[name].entries, moved + body[name].size
    for name, line in reversed(body.items()):
        if line.operation == "parameter":
            moved += line.size * min(sum(uses[name].values()) / line.entries, 1)
            continue
        way, repeats = _reading(line, body)
        arithmetic += _seconds(line, line.operation, repeats * sum(uses[name].values()))
        for operand in line.operands:
            share = body[operand].entries / line.entries if line.operation == "concatenate" else repeats
            for before, count in uses[name].items():
                uses[operand][hash((before, way)) if way else before] = count * share
    return Work(1, 0, moved, arithmetic)


def _reading(line: Instruction, body: Computation) -> tuple[str, float]:
    """What tells an operation's way of indexing from others, and the entries of an operand that one result needs."""
    if line.operation not in {*_MOVES, "concatenate", "reduce", "dot"}:
        return "", 1
    way = f"{line.operation} {line.arrays[0][1]} {line.attributes.split('metadata')[0].split('to_apply')[0]}"
    if line.operation == "dot":
        axes = re.findall(r"lhs_contracting_dims=\{([\d,]*)", line.attributes)[0]
        return way, math.prod(body[line.operands[0]].arrays[0][1][axis] for axis in _numbers(axes))
    if line.operation in ("gather", "dynamic-slice"):
        way += str(line.operands[1:])
    return way, body[line.operands[0]].entries / line.entries if line.operation == "reduce" else 1


def _seconds(line: Instruction, operation: str, count: float) -> float:
    kind = line.arrays[0][0] if line.arrays else ""
    if kind[:1] not in ("f", "c") or operation not in _OPERATIONS:
        return 0
    return count * _OPERATIONS[operation][kind[0] == "c"] / FLOPS[_precision(kind)]


def _bits(kind: str) -> int:
    return 8 if kind == "pred" else int(re.findall(r"\d+", kind)[0])


def _precision(kind: str) -> int:
    return _bits(kind) // (2 if kind[0] == "c" else 1)


def _numbers(text: str) -> list[int]:
    return [int(number) for number in re.findall(r"\d+", text)]


def _parse(text: str) -> Iterator[tuple[str, Computation]]:
    computation: Computation = {}
    for line in text.splitlines():
        if heading := re.match(r"(ENTRY )?%(\S+) \(", line):
            name, computation = "ENTRY" if heading[1] else heading[2], {}
        elif found := re.match(r"\s+(?:ROOT )?%(\S+) = (.*?) ([a-z][\w-]*)\(([^)]*)\)(.*)", line):
            arrays = [(kind, _numbers(sizes)) for kind, sizes in re.findall(r"(pred|[a-z]+\d+)\[(.*?)\]", found[2])]
            computation[found[1]] = Instruction(arrays, found[3], re.findall(r"%([\w.-]+)", found[4]), found[5])
        elif line == "}":
            yield name, computation
