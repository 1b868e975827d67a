"""What Numba's code needs to call a system's compiled routines."""

from typing import Any, NamedTuple

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from t4exp.plants.equations.layout import Layout
from t4exp.settings import Indices

# The columns of Code.events.
READ = 0
EXECUTE = 1
VALUE_COUNT = 2
IS_PERSISTENT = 3
TAKES_VALUES_AT_TRIGGER = 4


class Code(NamedTuple):
    """The address of each routine, or 0 if the system needs none. program.py says their jobs."""

    step: int
    probe: int
    inspect: int
    timers: int
    layout: Layout
    events: Indices  # a row for each event
    watched: Indices  # as in Timetable, and then one past the last event
    wakes: Indices  # as in Timetable


@intrinsic
def call(_: Any, address: Any, memory: Any) -> Any:
    """In compiled code, call the C function at an address on an array's memory."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        data = context.make_array(signature.args[1])(context, builder, arguments[1]).data
        kind = ir.FunctionType(ir.VoidType(), [data.type])
        builder.call(builder.inttoptr(arguments[0], kind.as_pointer()), [data])

    return types.void(address, memory), generate
