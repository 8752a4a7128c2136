"""Reads the kernel's threads and their segments.

The kernel publishes the layout of its data (kernel/src/tools/debug/gdb.rs), so this needs no debug
information and cannot fall out of step with it.
"""

from __future__ import annotations

import functools
from collections.abc import Iterator
from contextlib import contextmanager

import gdb

# In the order in which an interrupt saves them, and a thread that blocks.
INTERRUPTED = "rax rdx rcx rbx rsi rdi rbp r8 r9 r10 r11 r12 r13 r14 r15".split()
CALLEE_SAVED = "r15 r14 r13 r12 rbx rbp".split()

LAYOUT_BYTES = 2048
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
    start = address_of("__stacklet_layout")
    text = bytes(gdb.selected_inferior().read_memory(start, LAYOUT_BYTES)).partition(b"\0")[0]
    pairs = (pair.split("=") for pair in text.decode().split())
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
        return next(
            (name[6:].replace("_", " ") for name in names if name.startswith("state_")), "blocked"
        )

    def segments(self) -> Iterator[int]:
        """The segments in use, newest first."""
        return chain(field(self.task, "task_segment"), "segment_prev")

    def saved_registers(self) -> dict[str, int]:
        """What the thread left when it stopped. It is empty if its CPU has its registers.

        If the thread has a CPU, that one must be selected.
        """
        frame, lowest = field(self.task, "task_frame"), 0
        if cpu := self.cpu():
            own = cpu_data(cpu) + layout()["cpu_frame"]
            if own <= register("rsp") < own + layout()["frame_bytes"]:
                # An interrupt is beginning or ending: what lies below rsp is still in the CPU.
                frame, lowest = own, register("rsp")
            elif field(cpu_data(cpu), "cpu_interrupted", 1):
                frame = own
            elif not frame:
                return {}
        if frame:
            first = frame + layout()["frame_registers"]
            places = {name: first + 8 * i for i, name in enumerate(INTERRUPTED)}
            saved = {name: read(place) for name, place in places.items() if place >= lowest}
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
