"""The entry point that XLA calls, and moving numbers between XLA's arrays and lanes.

Every array is (points, segments, rows, cells), and has length 1 along an axis over which it does
not vary. The lanes are filled with the pairs of a point and a cell, in order.
"""

from .graph import Node, Value
from .tape import Tape
from .writer import Array, Function, Module, Whole

# XLA's stable C interface, xla/ffi/api/c_api.h, counted in words of 8 bytes.
_FRAME_EXTENSION = 1
_FRAME_API = 2
_FRAME_ARGUMENTS = 9
_FRAME_RESULTS = 14
_API_CREATE_ERROR = 6
_EXTENSION_TYPE = 1
_EXTENSION_METADATA = 3
_BUFFER_DATA = 3
_BUFFER_SHAPE = 5
_METADATA_TYPE = 1  # of an extension
_RESOURCE_EXHAUSTED = 8  # an error's code
_API_VERSION = {1: 24, 2: 0, 3: 1 << 32}  # the words of the metadata that say "0.1"
_ALIGNMENT = 64  # bytes, so that no vector straddles two cache lines


class Buffer:
    """One of XLA's arrays.

    Its layout is kept in the workspace, where every function can find it.
    """

    def __init__(self, module: Module) -> None:
        self.module = module
        self.data, self.points, self.segments, self.rows, self.cells, self.offsets = module.array(6)

    def attach(self, code: Function, buffer: str) -> None:
        code.write(self.data, _word(code, buffer, _BUFFER_DATA, "ptr"), "ptr")
        shape = _word(code, buffer, _BUFFER_SHAPE, "ptr")
        for axis, place in enumerate((self.points, self.segments, self.rows, self.cells)):
            code.write(place, _word(code, shape, axis))

    def aim(self, code: Function, lane: str, point: str, cell: str) -> None:
        """The remainders keep every lane inside the array, and repeat an axis of length 1."""
        segments, rows, cells = map(code.read, (self.segments, self.rows, self.cells))
        stride = code.whole("mul", code.whole("mul", segments, rows), cells)
        before = code.whole("mul", code.whole("urem", point, code.read(self.points)), stride)
        place = code.let(f"getelementptr i64, ptr {code.address(self.offsets)}, i64 {lane}")
        code.do(f"store i64 {code.whole('add', before, code.whole('urem', cell, cells))}, ptr {place}")

    def transfer(self, code: Function, array: Array, segment: Whole = 0, outwards: bool = False) -> None:
        """Between `array` and all the rows of one segment."""
        first = code.whole("mul", segment, array.size)
        cells = code.read(self.cells)
        data = code.read(self.data, "ptr")
        table = code.address(self.offsets)
        offsets = [_word(code, table, lane) for lane in range(self.module.lanes)]
        vector = self.module.vector
        with code.loop(0, array.size) as row:
            start = code.let(
                f"getelementptr double, ptr {data}, i64 {code.whole('mul', code.whole('add', first, row), cells)}"
            )
            places = [code.let(f"getelementptr double, ptr {start}, i64 {offset}") for offset in offsets]
            own = code.address(code.at(array, row))
            value = code.let(f"load {vector}, ptr {own}") if outwards else "zeroinitializer"
            for lane, place in enumerate(places):
                if outwards:
                    code.do(f"store double {code.let(f'extractelement {vector} {value}, i32 {lane}')}, ptr {place}")
                else:
                    value = code.let(
                        f"insertelement {vector} {value}, double {code.let(f'load double, ptr {place}')}, i32 {lane}"
                    )
            if not outwards:
                code.do(f"store {vector} {value}, ptr {own}")


def _word(code: Function, pointer: str, index: Whole, kind: str = "i64") -> str:
    return code.let(f"load {kind}, ptr {code.let(f'getelementptr i64, ptr {pointer}, i64 {index}')}")


def first_lane(code: Function, place: Node) -> str:
    """As an integer. NaN gives 0, and what is too large the largest."""
    return code.external("i64", "llvm.fptosi.sat.i64.f64", ("double", code.read(place, "double")))


def _answer_for_version(code: Function) -> None:
    """XLA calls a handler once, as it is registered, to ask which version of the interface it speaks."""
    extension = _word(code, "%frame", _FRAME_EXTENSION, "ptr")
    with (
        code.when(code.let(f"icmp ne ptr {extension}, null")),
        code.when(code.let(f"icmp eq i32 {_word(code, extension, _EXTENSION_TYPE, 'i32')}, {_METADATA_TYPE}")),
    ):
        metadata = _word(code, extension, _EXTENSION_METADATA, "ptr")
        for index, value in _API_VERSION.items():
            code.do(f"store i64 {value}, ptr {code.let(f'getelementptr i64, ptr {metadata}, i64 {index}')}")
        code.do("ret ptr null\nunreached:")


def _create_memory_error(code: Function) -> str:
    """JAX raises it, if the handler returns it."""
    message = "Out of memory in aggjax's native engine. Free some and try again."
    fields = f"i64 32, ptr null, ptr @no_memory.text, i32 {_RESOURCE_EXHAUSTED}"  # of XLA_FFI_Error_Create_Args
    code.module.parts[f'@no_memory.text = internal constant [{len(message) + 1} x i8] c"{message}\\00"'] = None
    code.module.parts[f"@no_memory = internal global {{i64, ptr, ptr, i32}} {{{fields}}}"] = None
    create = _word(code, _word(code, "%frame", _FRAME_API, "ptr"), _API_CREATE_ERROR, "ptr")
    return code.let(f"call ptr {create}(ptr @no_memory)")


def open_handler(module: Module, arguments: int, results: int) -> tuple[Function, list[str]]:
    """For a kernel that knows its arrays' shapes: the entry point, and the address of each array's numbers."""
    code = Function(module, "@handler")
    _answer_for_version(code)
    groups = (
        (_word(code, "%frame", x, "ptr"), n) for x, n in ((_FRAME_ARGUMENTS, arguments), (_FRAME_RESULTS, results))
    )
    return code, [_word(code, _word(code, x, i, "ptr"), _BUFFER_DATA, "ptr") for x, n in groups for i in range(n)]


def write_handler(
    tape: Tape, block: Function, arguments: list[Buffer], results: list[Buffer], gives_up: Value = 0.0
) -> None:
    """Call `block` for each set of lanes. The first result sets the numbers of points and cells.

    That result is NaN in the rest of a point once any lane `gives_up`. A failed allocation is an
    error.
    """
    module = tape.module
    code = Function(tape.module, "@handler")
    abandoned = module.number()
    _answer_for_version(code)
    given, wanted = (_word(code, "%frame", group, "ptr") for group in (_FRAME_ARGUMENTS, _FRAME_RESULTS))
    outcome = _word(code, wanted, 0, "ptr")
    points, _, rows, cells = (_word(code, _word(code, outcome, _BUFFER_SHAPE, "ptr"), axis) for axis in range(4))
    count = code.whole("mul", points, cells)
    target = _word(code, outcome, _BUFFER_DATA, "ptr")
    size = code.whole("mul", code.whole("mul", count, rows), 8)
    code.external("void", "llvm.memset.p0.i64", ("ptr", target), ("i8", -1), ("i64", size), ("i1", 0))
    memory = code.external("ptr", "calloc", ("i64", 8 * module.lanes * module.workspace_size + _ALIGNMENT), ("i64", 1))

    def pair_in(first: str, lane: Whole) -> str:
        """Spare lanes repeat the last pair, and write the same results again."""
        ends = code.whole("add", first, lane), code.whole("sub", count, 1)
        return code.external("i64", "llvm.smin.i64", *(("i64", end) for end in ends))

    def has_memory() -> str:
        return code.whole("icmp eq", code.read(tape.lacks_memory), 0)

    def goes_on(first: str) -> str:
        return code.let(f"and i1 {code.whole('icmp slt', first, count)}, {has_memory()}")

    with code.when(code.let(f"icmp ne ptr {memory}, null")):
        slack = code.whole("and", code.whole("sub", 0, code.let(f"ptrtoint ptr {memory} to i64")), _ALIGNMENT - 1)
        code.do(f"%w = getelementptr i8, ptr {memory}, i64 {slack}")
        for group, buffers in ((given, arguments), (wanted, results)):
            for index, buffer in enumerate(buffers):
                buffer.attach(code, _word(code, group, index, "ptr"))
        code.write(abandoned, -1)
        tape.allocate(code)
        with code.repeat(goes_on, 0, module.lanes) as first:
            first_point, last_point = (
                code.whole("udiv", pair_in(first, lane), cells) for lane in (0, module.lanes - 1)
            )
            with code.when(code.whole("icmp ne", last_point, code.read(abandoned))):
                with code.loop(0, module.lanes) as lane:
                    point, cell = (code.whole(part, pair_in(first, lane), cells) for part in ("udiv", "urem"))
                    for buffer in (*arguments, *results):
                        buffer.aim(code, lane, point, cell)
                code.call(block)
                with code.when(code.anywhere(gives_up)), code.when(code.whole("icmp eq", first_point, last_point)):
                    code.write(abandoned, last_point)
        has_finished = has_memory()
        tape.release(code)
        code.external("void", "free", ("ptr", memory))
        with code.when(has_finished):
            code.do("ret ptr null\nreturned:")
    code.finish("ptr @handler(ptr %frame)", f"ret ptr {_create_memory_error(code)}")
