"""Makes gdb's own commands work on split stacks: its unwinder, breakpoints and stepping."""

from __future__ import annotations

import itertools
import re

import gdb
import gdb.unwinder

from stacklet_kernel import (
    CALLEE_SAVED,
    WORD_MASK,
    Thread,
    address_of,
    blocks,
    cpu_data,
    field,
    layout,
    register,
)

# The runtime's frames between a function and its caller.
GLUE = ("__morestack", "__morestack_non_split", "__stacklet_release_blocks")

# What prologues are made of, and what only an unoptimised one has, in either syntax.
PROLOGUE = ("push", "mov", "sub", "and", "lea", "vmov")
STORES_ARGUMENT = re.compile(r",-0x\w+\(%rbp\)|PTR \[rbp-0x\w+\],")

TWINS: list[Twin] = []


class FrameId:
    def __init__(self, sp: gdb.Value, pc: gdb.Value) -> None:
        self.sp, self.pc = sp, pc


class DivertedFrames(gdb.unwinder.Unwinder):
    """A frame with alloca blocks returns to the runtime. Its oldest block has the real address."""

    def __init__(self) -> None:
        super().__init__("stacklet")
        # No command can run while gdb unwinds, so this is looked up now.
        self.release_blocks = address_of("__stacklet_release_blocks")

    def __call__(self, pending_frame: gdb.PendingFrame) -> gdb.UnwindInfo | None:
        frame = pending_frame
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
    return frame.pc() == address_of("__stacklet_release_blocks") or frame.name() in GLUE


def pass_glue(command: str) -> None:
    """Repeats `up`, `down` or `finish` until it has got past the runtime's frames."""
    while gdb.selected_thread() and is_glue(frame := gdb.selected_frame()):
        if not (frame.newer() if command == "down" else frame.older()):
            return
        gdb.execute(command)


def past_check(start: int) -> int | None:
    """If a function's check starts at `start`, the address of its body."""
    code = gdb.selected_inferior().architecture().disassemble(start, count=12)
    for index, instruction in enumerate(code[:-2]):
        if index < 2 and "fs:0x70" in instruction["asm"]:
            pairs = zip(code[index:], code[index + 1 :])
            branch, after = next(pair for pair in pairs if pair[0]["asm"].startswith("j"))
            is_taken_with_room = branch["asm"].startswith("ja")
            return int(branch["asm"].split()[1], 16) if is_taken_with_room else after["addr"]
    return None


def past_prologue(start: int) -> int | None:
    """Where the function at `start` has its arguments in place, if a check comes before that."""
    body = past_check(start)
    if body is None:
        return None
    code = gdb.selected_inferior().architecture().disassemble(body, count=64)
    opening = (0, gdb.find_pc_line(start).line)
    prologue = []
    for instruction in code:
        is_opening = gdb.find_pc_line(instruction["addr"]).line in opening
        if not is_opening or not instruction["asm"].startswith(PROLOGUE):
            break
        prologue.append(instruction)
    if not any(STORES_ARGUMENT.search(instruction["asm"]) for instruction in prologue):
        # Optimising gcc knows the arguments before the check, and LLVM after it.
        source = gdb.find_pc_line(start).symtab
        return None if source and (source.producer or "").startswith("GNU") else body
    return int(prologue[-1]["addr"] + prologue[-1]["length"])


class Twin(gdb.Breakpoint):
    """Stands in for one location of a user's breakpoint.

    gdb does not know a check for part of a prologue, so `break f` stops at f's first instruction.
    There LLVM gives arguments no location, and unoptimised code has not yet stored them.
    """

    def __init__(self, owner: gdb.Breakpoint, address: int) -> None:
        super().__init__(f"*{address:#x}", internal=True)
        self.owner = owner
        self.silent = True
        self.follow()

    def follow(self) -> None:
        for setting in ("enabled", "condition", "ignore_count", "thread"):
            if getattr(self, setting) != (value := getattr(self.owner, setting)):
                setattr(self, setting, value)
        own = (self.owner.commands or "").removeprefix("silent\n")
        self.commands = f"python stacklet_frames.announce({self.number})\n{own}"


def twins() -> list[Twin]:
    return [twin for twin in TWINS if twin.is_valid()]


def on_breakpoint_created(owner: gdb.Breakpoint) -> None:
    if type(owner) is not gdb.Breakpoint or owner.type != gdb.BP_BREAKPOINT:
        return
    if not owner.visible or not owner.location or owner.location.startswith("*"):
        return
    # Locations are new in gdb 13.
    for location in getattr(owner, "locations", ()):
        if address := past_prologue(location.address):
            location.enabled = False
            TWINS.append(Twin(owner, address))


def on_breakpoint_modified(owner: gdb.Breakpoint) -> None:
    for twin in twins():
        if twin.owner is owner:
            twin.follow()


def on_breakpoint_deleted(owner: gdb.Breakpoint) -> None:
    for twin in twins():
        if twin.owner is owner:
            # gdb may be going through its list of breakpoints, and would crash if this one went.
            twin.enabled = False
            TWINS.remove(twin)


def current_place() -> str:
    return re.sub(r"^#0 +(0x\w+ in )?", "", gdb.execute("frame", to_string=True) or "")


def announce(number: int) -> None:
    """Does for a twin what gdb does when a breakpoint is hit."""
    owner = next(twin.owner for twin in twins() if twin.number == number)
    if not (owner.silent or (owner.commands or "").startswith("silent")):
        kind = "Temporary breakpoint" if owner.temporary else "Breakpoint"
        print(f"\n{kind} {owner.number}, {current_place()}", end="")
    if owner.temporary:
        owner.delete()


class SameThread(gdb.Breakpoint):
    """Stops only the kernel's thread that is running now, or any if the machine has yet to boot."""

    def __init__(self, address: int) -> None:
        super().__init__(f"*{address:#x}", internal=True)
        self.silent = True
        self.fs_base = register("fs_base")

    def stop(self) -> bool:
        return self.fs_base in (0, register("fs_base"))


def run_to(address: int | None) -> bool:
    """Runs on to an address, in silence."""
    if address is None:
        return False
    target = SameThread(address)
    try:
        gdb.execute("continue", to_string=True)
    finally:
        target.delete()
    return True


def before_stepping() -> None:
    """To step over a check's call of __morestack would be to run the whole function."""
    if gdb.selected_thread():
        run_to(past_check(register("rip")))


def after_stepping() -> None:
    if gdb.selected_thread() and run_to(past_prologue(register("rip"))):
        print(current_place(), end="")
    pass_glue("finish")


def install() -> None:
    """Call it once the machine has booted."""
    # Look up now what the unwinder will need.
    layout()
    cpu_data(gdb.selected_thread())
    gdb.unwinder.register_unwinder(None, DivertedFrames(), replace=True)
    gdb.events.breakpoint_created.connect(on_breakpoint_created)
    gdb.events.breakpoint_modified.connect(on_breakpoint_modified)
    gdb.events.breakpoint_deleted.connect(on_breakpoint_deleted)

    def define(hook: str, call: str) -> None:
        gdb.execute(f"define {hook}\npython stacklet_frames.{call}\nend")

    for motion in ("next", "step", "until"):
        define(f"hook-{motion}", "before_stepping()")
        define(f"hookpost-{motion}", "after_stepping()")
    for motion in ("up", "down", "finish"):
        define(f"hookpost-{motion}", f"pass_glue({motion!r})")
