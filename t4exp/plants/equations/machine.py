"""Turns terms into machine code that works on LANES cultures at once, and caches it by content.

It takes the symbols that the slots of a memory hold, and a term to write into some of those slots.
It emits a function that does so. Each slot is a row of LANES numbers, one for each culture, so each
operation is one vector instruction.

The code is built with llvmlite (https://llvmlite.readthedocs.io), since Numba would take minutes
over the many thousands of operations of a step. LLVM is given operations, slot numbers and numbers.
No name or other text of a model reaches it.
"""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

from llvmlite import binding, ir

from t4exp.errors import InputError
from t4exp.plants import cache
from t4exp.plants.compiling import announce_compiling
from t4exp.plants.equations.terms import Term, in_order

LANES = 8
MAX_OPERATIONS = 800_000
_ANNOUNCED_OPERATIONS = 8_000
_BLOCK_OPERATIONS = 4_000  # LLVM's time grows faster than a function's length.
_DOUBLE = ir.DoubleType()
_VECTOR = ir.VectorType(_DOUBLE, LANES)
_ARITHMETIC = {"add": "fadd", "sub": "fsub", "mul": "fmul", "div": "fdiv"}
_COMPARISONS = {"lt": "<", "le": "<=", "eq": "=="}
_INSTRUCTIONS = ("fabs", "sqrt", "floor", "ceil")  # that the processor has for whole vectors
_MULTIPLIED_POWERS = range(1, 5)


class Routines:
    """C functions of one argument: memory with a row of LANES numbers for each slot.

    `addresses` has one for each of `written`, and `slots` is how many rows their memory needs.
    """

    def __init__(self, slots: Sequence[Term], written: Sequence[Mapping[int, Term]]) -> None:
        routines = [_in_blocks(own) for own in written]
        self.operations = sum(len(block) for routine in routines for block in routine.blocks)
        if self.operations > MAX_OPERATIONS:
            raise InputError(f"a step passes the limit of {MAX_OPERATIONS:,} operations")
        slot_of = {term: slot for slot, term in enumerate(slots)}
        for routine in routines:
            for term in _passed_on(routine):
                slot_of.setdefault(term, len(slot_of))
        self.slots = len(slot_of)

        machine = _this_machine()
        path = _cache_folder() / _cache_name(routines, slot_of)
        code = cache.load(path)
        if not code:
            if self.operations > _ANNOUNCED_OPERATIONS:
                announce_compiling("this plant's solver", cache.can_keep(path.parent))
            code = machine.emit_object(binding.parse_assembly(str(_module(routines, slot_of))))
            cache.keep(path, code)

        self._engine = binding.create_mcjit_compiler(binding.parse_assembly(""), machine)
        self._engine.add_object_file(binding.ObjectFileRef.from_data(code))
        self._engine.finalize_object()
        names = [f"routine_{index}" for index in range(len(routines))]
        self.addresses: list[int] = list(map(self._engine.get_function_address, names))


class _Routine(NamedTuple):
    """The terms to compute, in blocks that each become a function, and those to write."""

    blocks: list[list[Term]]
    written: Mapping[int, Term]


def _in_blocks(written: Mapping[int, Term]) -> _Routine:
    terms = in_order(list(written.values()))
    starts = range(0, len(terms) or 1, _BLOCK_OPERATIONS)
    return _Routine([terms[start : start + _BLOCK_OPERATIONS] for start in starts], written)


def _passed_on(routine: _Routine) -> list[Term]:
    """The results that a later block of the code needs. Each gets a slot."""
    blocks, written = routine
    block_of = {term: index for index, block in enumerate(blocks) for term in block}
    needed = [
        argument
        for term, block in block_of.items()
        for argument in term.arguments
        if block_of[argument] != block
    ]
    needed += [term for term in written.values() if block_of[term] != len(blocks) - 1]
    return [term for term in needed if term.arguments]


def _processor() -> tuple[str, str]:
    """Its name and its features."""
    return binding.get_host_cpu_name(), binding.get_host_cpu_features().flatten()


def _this_machine() -> binding.TargetMachine:
    binding.initialize_native_target()
    binding.initialize_native_asmprinter()
    target = binding.Target.from_default_triple()
    return target.create_target_machine(*_processor(), opt=2, jit=True)


def _cache_name(routines: list[_Routine], slot_of: dict[Term, int]) -> str:
    """A digest of all that the machine code depends on."""
    key: list[object] = [binding.get_process_triple(), _processor()]
    for blocks, written in routines:
        terms = [term for block in blocks for term in block]
        index = {term: place for place, term in enumerate(terms)}
        operations = []
        for term in terms:
            constant = term.value if term.operation == "number" else None
            arguments = [index[argument] for argument in term.arguments]
            operations.append((term.operation, slot_of.get(term), arguments, constant))
        results = [(slot, index[term]) for slot, term in written.items()]
        key += [operations, results]
    return cache.name_of(key)


def _cache_folder() -> Path:
    shared = os.environ.get("NUMBA_CACHE_DIR") or os.environ.get("XDG_CACHE_HOME")
    return Path(shared or os.path.expanduser("~/.cache")) / "t4exp"


def _module(routines: list[_Routine], slot_of: dict[Term, int]) -> ir.Module:
    """A function for each block. That of a routine's last block first calls the others."""
    module = ir.Module()
    module.triple = binding.get_process_triple()
    for index, (blocks, written) in enumerate(routines):
        main = _Writer(module, f"routine_{index}", slot_of)
        for place, block in enumerate(blocks[:-1]):
            writer = _Writer(module, f"block_{index}_{place}", slot_of)
            writer.code.function.linkage = "internal"
            writer.compute(block)
            writer.code.ret_void()
            main.code.call(writer.code.function, [main.memory])
        main.compute(blocks[-1])
        # All are read before any is stored, since a result may replace a symbol's value.
        results = {slot: main.value(term) for slot, term in written.items()}
        for slot, result in results.items():
            main.store(result, slot)
        main.code.ret_void()
    return module


class _Writer:
    """Writes one function of the module, term by term."""

    def __init__(self, module: ir.Module, name: str, slot_of: dict[Term, int]) -> None:
        function = ir.Function(module, ir.FunctionType(ir.VoidType(), [_VECTOR.as_pointer()]), name)
        self.memory = function.args[0]
        self.code = ir.IRBuilder(function.append_basic_block())
        self._module = module
        self._slot_of = slot_of
        self._computed: dict[Term, ir.Value] = {}

    def value(self, term: Term) -> ir.Value:
        if term.operation == "number":
            return _filled(term.value)
        if term in self._computed:
            return self._computed[term]
        return self.code.load(self._address(self._slot_of[term]), align=8)

    def store(self, value: ir.Value, slot: int) -> None:
        self.code.store(value, self._address(slot), align=8)

    def compute(self, block: list[Term]) -> None:
        for term in block:
            if term.arguments:
                self._compute(term)

    def _compute(self, term: Term) -> None:
        arguments = [self.value(argument) for argument in term.arguments]
        if term.operation == "select":
            result = self.code.select(self._holds(term.arguments[0]), *arguments[1:])
        else:
            result = self._operation(term.operation, arguments)
        self._computed[term] = result
        if term in self._slot_of:
            self.store(result, self._slot_of[term])

    def _operation(self, name: str, arguments: list[ir.Value]) -> ir.Value:
        code = self.code
        if name in _ARITHMETIC:  # "contract" lets a product and a sum become one instruction.
            return getattr(code, _ARITHMETIC[name])(*arguments, flags=["contract"])
        if name in _COMPARISONS:
            holds = code.fcmp_ordered(_COMPARISONS[name], *arguments)
            return code.select(holds, _filled(1), _filled(0))
        if name == "rough_reciprocal":
            return _rough_reciprocal(code, *arguments)
        if name in _INSTRUCTIONS:
            function = _declared(self._module, f"llvm.{name}.v{LANES}f64", _VECTOR, 1)
        else:
            function = _library_function(self._module, name, len(arguments))
        return code.call(function, arguments)

    def _holds(self, condition: Term) -> ir.Value:
        """A comparison chooses directly, so that the larger of two is one instruction."""
        if condition.operation in _COMPARISONS and condition in self._computed:
            sides = map(self.value, condition.arguments)
            return self.code.fcmp_ordered(_COMPARISONS[condition.operation], *sides)
        return self.code.fcmp_unordered("!=", self.value(condition), _filled(0))

    def _address(self, slot: int) -> ir.Value:
        return self.code.gep(self.memory, [ir.IntType(32)(slot)])


def _filled(value: float) -> ir.Constant:
    return ir.Constant(_VECTOR, [float(value)] * LANES)


def _rough_reciprocal(code: ir.IRBuilder, x: ir.Value) -> ir.Value:
    """Negating the bits of the exponent comes within 6%, and one step of Newton's mends that."""
    whole_numbers = ir.VectorType(ir.IntType(64), LANES)
    pivot = ir.Constant(whole_numbers, [0x7FDE623822FC16E6] * LANES)
    guess = code.bitcast(code.sub(pivot, code.bitcast(x, whole_numbers)), _VECTOR)
    return code.fmul(guess, code.fsub(_filled(2), code.fmul(x, guess)))


def _declared(module: ir.Module, name: str, kind: ir.Type, arguments: int) -> ir.Function:
    """The function of this name, whose arguments and result are all of one kind."""
    if name in module.globals:
        return module.globals[name]
    return ir.Function(module, ir.FunctionType(kind, [kind] * arguments), name)


def _library_function(module: ir.Module, name: str, arguments: int) -> ir.Function:
    """A function of vectors that applies the C library's function to each lane."""
    function = _declared(module, f"lanes_{name}", _VECTOR, arguments)
    if function.blocks:
        return function
    function.linkage = "internal"
    code = ir.IRBuilder(function.append_basic_block())

    if name == "pow":
        code.ret(_power(code))
    else:
        code.ret(_lane_by_lane(code, name))
    return function


def _lane_by_lane(code: ir.IRBuilder, name: str) -> ir.Value:
    vectors = code.function.args
    scalar_function = _declared(code.module, name, _DOUBLE, len(vectors))
    result = _filled(0)
    for index in range(LANES):
        lane = ir.IntType(32)(index)
        value = code.call(scalar_function, [code.extract_element(v, lane) for v in vectors])
        result = code.insert_element(result, value, lane)
    return result


def _power(code: ir.IRBuilder) -> ir.Value:
    """Small whole powers, which Hill terms usually have, are multiplied out."""
    base, exponent = code.function.args
    is_small_whole = ir.Constant(ir.VectorType(ir.IntType(1), LANES), None)
    multiplied = base
    power = base
    for degree in _MULTIPLIED_POWERS:
        matches = code.fcmp_ordered("==", exponent, _filled(degree))
        is_small_whole = code.or_(is_small_whole, matches)
        multiplied = code.select(matches, power, multiplied)
        power = code.fmul(power, base)

    bits = ir.IntType(LANES)
    in_every_lane = code.icmp_signed("==", code.bitcast(is_small_whole, bits), bits(-1))
    with code.if_then(in_every_lane):
        code.ret(multiplied)
    # Each lane's bits must not depend on the exponents of the others.
    return code.select(is_small_whole, multiplied, _lane_by_lane(code, "pow"))
