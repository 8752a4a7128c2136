"""The `stacklet` commands for gdb. `help stacklet` lists them."""

from __future__ import annotations

import os
import sys
from collections.abc import Callable

import gdb

sys.path.insert(0, os.path.dirname(os.path.abspath(__file__)))

import stacklet_frames
from stacklet_kernel import Thread, address_of, blocks, chain, field, register

MOST_LISTED = 100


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
    gdb.execute(f"target remote {socket}", to_string=True)
    stacklet_frames.run_to(address_of("__stacklet_thread_start"))
    stacklet_frames.install()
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
