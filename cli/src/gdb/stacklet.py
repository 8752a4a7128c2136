"""Teaches gdb about Stacklet's threads and segments. `help stacklet` lists the commands.

The kernel publishes the layout of its data (kernel/src/debug/gdb.rs), so this needs no debug
information and cannot fall out of step with it.
"""

from __future__ import annotations

import functools
import itertools
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import gdb
import gdb.unwinder

# In the order in which an interrupt saves them, and a thread that blocks.
INTERRUPTED = "rax rdx rcx rbx rsi rdi rbp r8 r9 r10 r11 r12 r13 r14 r15".split()
CALLEE_SAVED = "r15 r14 r13 r12 rbx rbp".split()

# The runtime's frames between a function and its caller.
GLUE = ("__morestack", "__morestack_non_split", "__stacklet_release_blocks")

MOST_LISTED = 100
WORD_MASK = (1 << 64) - 1


def run(command: str) -> str:
    """Runs a command quietly, with C's syntax whatever the current frame's language."""
    return gdb.execute(f"with language c -- {command}", to_string=True) or ""


def read(address: int, size: int = 8) -> int:
    return int.from_bytes(gdb.selected_inferior().read_memory(address, size), "little")


def register(name: str) -> int:
    return int(gdb.newest_frame().read_register(name)) & WORD_MASK


@functools.cache
def address_of(symbol: str) -> int:
    return int(run(f'printf "%lu ", &{symbol}').split()[0])


@functools.cache
def layout() -> dict[str, int]:
    text = gdb.Value(address_of("__stacklet_layout")).cast(gdb.lookup_type("char").pointer())
    pairs = (pair.split("=") for pair in text.string().split())
    return {name: int(value) for name, value in pairs}


def field(base: int, name: str, size: int = 8) -> int:
    return read(base + layout()[name], size)


def chain(first: int, link: str) -> Iterator[int]:
    """Follows a list that ends in null or comes round again."""
    seen: set[int] = set()
    while first and first not in seen:
        seen.add(first)
        yield first
        first = field(first, link)


class Thread:
    """One of the kernel's threads. What gdb calls threads are the CPUs."""

    def __init__(self, task: int) -> None:
        self.task = task
        self.id = field(task, "task_id")

    @staticmethod
    def all() -> Iterator[Thread]:
        threads = read(address_of("__stacklet_roots"))
        if not threads:
            raise gdb.GdbError("The kernel has not started its threads yet.")
        for link in chain(read(threads), "link_next"):
            yield Thread(link - layout()["task_link"])

    @staticmethod
    def named(text: str) -> Thread:
        """The thread with this id or name. With neither, the one on the selected CPU."""
        if not text:
            task = field(cpu_data(gdb.selected_thread()), "cpu_current")
            if not task:
                raise gdb.GdbError("This CPU is idle. Name a thread of `stacklet threads`.")
            return Thread(task)
        for thread in Thread.all():
            if text in (str(thread.id), thread.name()):
                return thread
        raise gdb.GdbError(f"No thread has the id or name {text!r}. Try `stacklet threads`.")

    def name(self) -> str:
        start, size = field(self.task, "task_name"), field(self.task + 8, "task_name")
        if not start or not size:
            return ""
        name = gdb.selected_inferior().read_memory(start, size)
        text = bytes(name).decode(errors="replace")
        return "".join(char if char.isprintable() else "?" for char in text)

    def cpu(self) -> gdb.InferiorThread | None:
        cpus = gdb.selected_inferior().threads()
        return next((cpu for cpu in cpus if field(cpu_data(cpu), "cpu_current") == self.task), None)

    def state(self) -> str:
        if cpu := self.cpu():
            return f"running on CPU {cpu.num - 1}"
        state = field(self.task, "task_state", 1)
        names = (name for name, value in layout().items() if value == state)
        return next((name[6:].replace("_", " ") for name in names if name.startswith("state_")), "blocked")

    def segments(self) -> Iterator[int]:
        """The segments in use, newest first."""
        return chain(field(self.task, "task_segment"), "segment_prev")

    def saved_registers(self) -> dict[str, int]:
        """What the thread left when it stopped. It is empty if its CPU has its registers."""
        frame = field(self.task, "task_frame")
        if cpu := self.cpu():
            if not field(cpu_data(cpu), "cpu_interrupted", 1):
                return {}
            frame = cpu_data(cpu) + layout()["cpu_frame"]
        if frame:
            saved = {name: field(frame + 8 * i, "frame_registers") for i, name in enumerate(INTERRUPTED)}
            return saved | {"rip": field(frame, "frame_rip"), "rsp": field(frame, "frame_rsp")}
        first = field(self.task, "task_saved_sp") + layout()["suspended_registers"]
        saved = {name: read(first + 8 * i) for i, name in enumerate([*CALLEE_SAVED, "rip"])}
        if saved["rip"] != address_of("__stacklet_thread_start"):
            # The line of the call, not that of what follows it.
            saved["rip"] -= 1
        return saved | {"rsp": first + 8 * len(saved)}

    @contextmanager
    def selected(self) -> Iterator[None]:
        """Lends the thread's registers to a CPU, so that gdb's own commands see its frames."""
        cpu, level = gdb.selected_thread(), gdb.selected_frame().level()
        (self.cpu() or cpu).switch()
        saved = self.saved_registers()
        if saved:
            saved["fs_base"] = self.task
        before = {name: register(name) for name in saved}
        try:
            set_registers(saved)
            yield
        finally:
            set_registers(before)
            cpu.switch()
            run(f"select-frame level {level}")


def cpu_data(cpu: gdb.InferiorThread) -> int:
    return read(address_of("__stacklet_roots") + 8) + (cpu.num - 1) * layout()["cpu_bytes"]


def set_registers(values: dict[str, int]) -> None:
    for name, value in values.items():
        gdb.newest_frame().select()
        run(f"set ${name} = {value:#x}")
    gdb.newest_frame().select()


def blocks(segment: int) -> Iterator[int]:
    return chain(field(segment, "segment_blocks"), "block_next")


class FrameId:
    def __init__(self, sp: gdb.Value, pc: gdb.Value) -> None:
        self.sp, self.pc = sp, pc


class DivertedFrames(gdb.unwinder.Unwinder):
    """A frame with alloca blocks returns to the runtime. Its oldest block has the real address."""

    def __init__(self) -> None:
        super().__init__("stacklet")
        try:
            self.release_blocks = address_of("__stacklet_release_blocks")
        except gdb.error:
            self.release_blocks = -1

    def __call__(self, frame: gdb.PendingFrame) -> gdb.UnwindInfo | None:
        pc, sp = frame.read_register("rip"), frame.read_register("rsp")
        if int(pc) & WORD_MASK != self.release_blocks:
            return None
        slot = (int(sp) & WORD_MASK) - 8
        # On the system stack, %fs is the CPU's own, and the older frames are its current thread's.
        fs_base = int(frame.read_register("fs_base")) & WORD_MASK
        tasks = (fs_base, field(cpu_data(gdb.selected_thread()), "cpu_current"))
        segments = (segment for task in tasks if task for segment in Thread(task).segments())
        for block in itertools.chain.from_iterable(map(blocks, segments)):
            if field(block, "block_slot") == slot and (real := field(block, "block_return")):
                caller = frame.create_unwind_info(FrameId(sp, pc))
                caller.add_saved_register("rip", gdb.Value(real).cast(pc.type))
                for name in [*CALLEE_SAVED, "rsp", "fs_base"]:
                    caller.add_saved_register(name, frame.read_register(name))
                return caller
        return None


def is_glue(frame: gdb.Frame) -> bool:
    return frame.pc() == UNWINDER.release_blocks or frame.name() in GLUE


def pass_glue(command: str) -> None:
    """Repeats `up`, `down` or `finish` until it has got past the runtime's frames."""
    while gdb.selected_thread() and is_glue(frame := gdb.selected_frame()):
        if not (frame.newer() if command == "down" else frame.older()):
            return
        gdb.execute(command)


def command(function: Callable[[str], None]) -> None:
    """Makes a function the subcommand of its name. gdb takes the help from the class."""

    def invoke(_self: gdb.Command, argument: str, _from_tty: bool) -> None:
        if function.__name__ != "connect" and not gdb.selected_thread():
            raise gdb.GdbError("No machine is running. Use the command that `--gdb` prints.")
        try:
            function(argument.strip())
        except gdb.error as error:
            raise gdb.GdbError(str(error)) from None

    doc = "\n".join(line.strip() for line in (function.__doc__ or "").splitlines())
    subclass = type("Subcommand", (gdb.Command,), {"__doc__": doc, "invoke": invoke})
    subclass(f"stacklet {function.__name__}", gdb.COMMAND_STACK)


class Prefix(gdb.Command):
    """Look at Stacklet's threads and their segments."""


Prefix("stacklet", gdb.COMMAND_STACK, prefix=True)


@command
def connect(socket: str) -> None:
    """Connect to a waiting machine, and run it up to the main thread's first instruction.
    Usage: stacklet connect SOCKET"""
    run(f"target remote {socket}")
    start = gdb.Breakpoint("*__stacklet_thread_start", internal=True)
    start.silent = True
    run("continue")
    start.delete()
    print("The program is about to start. Set breakpoints and `continue`, or see `help stacklet`.")


@command
def threads(count: str) -> None:
    """List the kernel's threads, oldest first.
    Usage: stacklet threads [COUNT]"""
    if count and not count.isdecimal():
        raise gdb.GdbError("Usage: stacklet threads [COUNT]")
    most = int(count or MOST_LISTED)
    print(f"{'Id':>6}  {'State':<22}{'Segments':>8}  Name")
    for index, thread in enumerate(Thread.all()):
        if index == most:
            print("There are more; give a larger COUNT.")
            break
        in_use = sum(1 for _ in thread.segments())
        print(f"{thread.id:>6}  {thread.state():<22}{in_use:>8}  {thread.name()}")


@command
def segments(name: str) -> None:
    """Show a thread's segments, newest first, with its spares and alloca blocks.
    Usage: stacklet segments [THREAD]"""
    thread = Thread.named(name)
    with thread.selected():
        sp = register("rsp")
    in_use = list(thread.segments())
    spares = list(chain(field(in_use[0], "segment_next"), "segment_next"))
    print(f"{'':>6}  {'Base':<20}{'Limit':<20}{'Top':<20}{'In use':>8}  Blocks")
    for index, top in enumerate(spares[::-1] + in_use, -len(spares)):
        base, limit = field(top, "segment_base"), field(top, "segment_limit")
        label = "spare" if index < 0 else str(len(in_use) - 1 - index)
        used = str(top - sp) if index >= 0 and base <= sp <= top else "-"
        sizes = " ".join(str(field(block, "block_bytes")) for block in blocks(top))
        print(f"{label:>6}  {base:<#20x}{limit:<#20x}{top:<#20x}{used:>8}  {sizes}")
        if index >= 0:
            sp = field(top, "segment_entered_from")


def in_thread(name: str, line: str) -> None:
    with Thread.named(name).selected():
        gdb.execute(line)


@command
def bt(argument: str) -> None:
    """Print the backtrace of any thread, parked or preempted too.
    Usage: stacklet bt [THREAD [OPTIONS OF bt]]"""
    name, *options = gdb.string_to_argv(argument) or [""]
    in_thread(name, " ".join(["bt", *options]))


@command
def apply(argument: str) -> None:
    """Run a command that looks at frames, such as `frame apply 3 info locals`, in any thread.
    Usage: stacklet apply THREAD COMMAND
    The command must not let the machine run."""
    name, _, line = argument.partition(" ")
    if not line:
        raise gdb.GdbError("Usage: stacklet apply THREAD COMMAND")
    in_thread(name, line)


UNWINDER = DivertedFrames()
gdb.unwinder.register_unwinder(None, UNWINDER, replace=True)
for motion in ("up", "down", "finish"):
    gdb.execute(f"define hookpost-{motion}\npython pass_glue({motion!r})\nend")
