"""Turns terms into machine code that works on LANES cultures at once, and caches it by content.

LLVM is given operations, slot numbers and numbers. No name or other text of a model reaches it.
"""

import hashlib
import os
import tempfile
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import llvmlite
from llvmlite import binding, ir

from t4exp.errors import InputError
from t4exp.plants.compiling import DIGEST, announce
from t4exp.plants.equations.terms import Term, in_order

LANES = 8
MAX_OPERATIONS = 400_000
_ANNOUNCED_OPERATIONS = 8_000
_BLOCK_OPERATIONS = 4_000  # LLVM's time grows faster than a function's length.
_DOUBLE = ir.DoubleType()
_VECTOR = ir.VectorType(_DOUBLE, LANES)
_ARITHMETIC = {"add": "fadd", "sub": "fsub", "mul": "fmul", "div": "fdiv"}
_COMPARISONS = {"lt": "<", "le": "<=", "eq": "=="}
_INSTRUCTIONS = ("fabs", "sqrt", "floor", "ceil")


class Routine:
    """A C function of one argument: memory with a row of LANES numbers for each slot."""

    def __init__(self, slots: Sequence[Term], written: Mapping[int, Term]) -> None:
        terms = in_order(list(written.values()))
        if len(terms) > MAX_OPERATIONS:
            raise InputError(f"a step passes the limit of {MAX_OPERATIONS:,} operations")
        places = {term: slot for slot, term in enumerate(slots)}
        blocks = [terms[i : i + _BLOCK_OPERATIONS] for i in range(0, len(terms), _BLOCK_OPERATIONS)]
        # What a later block needs is passed through further slots, and so then are the results.
        block_of = {term: index for index, block in enumerate(blocks) for term in block}
        passed = [x for term in terms for x in term.arguments if block_of[x] != block_of[term]]
        passed += [term for term in written.values() if block_of[term] != len(blocks) - 1]
        for term in passed:
            if term.arguments:
                places.setdefault(term, len(places))
        self.slots = len(places)

        binding.initialize_native_target()
        binding.initialize_native_asmprinter()
        processor = (binding.get_host_cpu_name(), binding.get_host_cpu_features().flatten())
        machine = binding.Target.from_default_triple().create_target_machine(
            *processor, opt=2, jit=True
        )
        index = {term: number for number, term in enumerate(terms)}
        content = [
            (term.operation, places.get(term), *map(index.get, term.arguments))
            + ((term.value,) if term.operation == "number" else ())
            for term in terms
        ]
        key = repr(
            (
                DIGEST,
                llvmlite.__version__,
                processor,
                content,
                [(s, index[t]) for s, t in written.items()],
            )
        )
        path = _cache_folder() / hashlib.sha256(key.encode()).hexdigest()[:32]
        if not (code := _load(path)):
            if len(terms) > _ANNOUNCED_OPERATIONS:
                announce("Compiling this plant's solver. It is kept for later runs.")
            code = machine.emit_object(
                binding.parse_assembly(str(_module(blocks, places, written)))
            )
            _keep(path, code)
        self._engine = binding.create_mcjit_compiler(binding.parse_assembly(""), machine)
        self._engine.add_object_file(binding.ObjectFileRef.from_data(code))
        self._engine.finalize_object()
        self.address: int = self._engine.get_function_address("routine")


def _cache_folder() -> Path:
    shared = os.environ.get("NUMBA_CACHE_DIR") or os.environ.get("XDG_CACHE_HOME")
    return Path(shared or os.path.expanduser("~/.cache")) / "t4exp"


def _load(path: Path) -> bytes | None:
    with suppress(OSError):
        saved = path.read_bytes()
        if hashlib.sha256(saved[32:]).digest() == saved[:32]:
            return saved[32:]
    return None


def _keep(path: Path, code: bytes) -> None:
    with suppress(OSError):  # With no cache, the next run compiles again.
        path.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.NamedTemporaryFile(dir=path.parent, delete=False) as draft:
            draft.write(hashlib.sha256(code).digest() + code)
        os.replace(draft.name, path)


def _module(blocks: list[list[Term]], places: dict[Term, int], written: Mapping[int, Term]) -> Any:
    module = ir.Module()
    module.triple = binding.get_process_triple()
    main = _Writer(module, "routine", places)
    for number, block in enumerate(blocks):
        writer = _Writer(module, f"block_{number}", places)
        for term in block:
            if term.arguments:
                writer.compute(term)
        if block is blocks[-1]:
            results = {slot: writer.value(term) for slot, term in written.items()}
            for slot, result in results.items():
                writer.store(result, slot)
        writer.code.ret_void()
        main.code.call(writer.code.function, [main.memory])
    main.code.ret_void()
    return module


class _Writer:
    def __init__(self, module: Any, name: str, places: dict[Term, int]) -> None:
        function = ir.Function(module, ir.FunctionType(ir.VoidType(), [_VECTOR.as_pointer()]), name)
        function.linkage = "" if name == "routine" else "internal"
        self.module, self.memory, self.places = module, function.args[0], places
        self.code = ir.IRBuilder(function.append_basic_block())
        self.values: dict[Term, Any] = {}

    def value(self, term: Term) -> Any:
        if term.operation == "number":
            return _filled(term.value)
        return self.values.get(term) or self.code.load(self._slot(self.places[term]), align=8)

    def store(self, value: Any, slot: int) -> None:
        self.code.store(value, self._slot(slot), align=8)

    def compute(self, term: Term) -> None:
        code, name, arguments = self.code, term.operation, [*map(self.value, term.arguments)]
        if name in _ARITHMETIC:
            result = getattr(code, _ARITHMETIC[name])(*arguments, flags=["contract"])
        elif name in _COMPARISONS:
            holds = code.fcmp_ordered(_COMPARISONS[name], *arguments)
            result = code.select(holds, _filled(1), _filled(0))
        elif name == "select":
            result = code.select(
                code.fcmp_unordered("!=", arguments[0], _filled(0)), *arguments[1:]
            )
        elif name in _INSTRUCTIONS:
            result = code.call(
                _declared(self.module, f"llvm.{name}.v{LANES}f64", _VECTOR, 1), arguments
            )
        else:
            result = code.call(_lane_by_lane(self.module, name, len(arguments)), arguments)
        self.values[term] = result
        if term in self.places:
            self.store(result, self.places[term])

    def _slot(self, slot: int) -> Any:
        return self.code.gep(self.memory, [ir.IntType(32)(slot)])


def _filled(value: float) -> Any:
    return ir.Constant(_VECTOR, [float(value)] * LANES)


def _declared(module: Any, name: str, kind: Any, count: int) -> Any:
    return module.globals.get(name) or ir.Function(
        module, ir.FunctionType(kind, [kind] * count), name
    )


def _lane_by_lane(module: Any, name: str, count: int) -> Any:
    """The C library's function on each lane. Small whole powers are multiplied out instead."""
    function = _declared(module, f"lanes_{name}", _VECTOR, count)
    if function.blocks:
        return function
    function.linkage = "internal"
    code, result = ir.IRBuilder(function.append_basic_block()), _filled(0)
    if name == "pow":
        base, exponent = function.args
        whole, product, power = ir.Constant(ir.VectorType(ir.IntType(1), LANES), None), base, base
        for degree in range(1, 5):
            matches = code.fcmp_ordered("==", exponent, _filled(degree))
            whole, product = code.or_(whole, matches), code.select(matches, power, product)
            power = code.fmul(power, base)
        bits = ir.IntType(LANES)
        with code.if_then(code.icmp_signed("==", code.bitcast(whole, bits), bits(-1))):
            code.ret(product)
    for lane in map(ir.IntType(32), range(LANES)):
        arguments = [code.extract_element(vector, lane) for vector in function.args]
        value = code.call(_declared(module, name, _DOUBLE, count), arguments)
        result = code.insert_element(result, value, lane)
    # Each lane's bits must not depend on the exponents of the others.
    code.ret(code.select(whole, product, result) if name == "pow" else result)
    return function
