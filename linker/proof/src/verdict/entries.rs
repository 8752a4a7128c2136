//! The refusals that only a kernel's author can settle. Each gives the line that does.

use iced_x86::Mnemonic;

use super::{Judge, Room};
use crate::entries::{self, Unchecked, Unguarded, swaps_gs, unguarded_calls};
use crate::error::Fault;
use crate::frame::{Callee, Cause, Frame};
use crate::margin::{self, LARGEST_EXCESS, LARGEST_TRAP};
use crate::report::Chain;
use crate::source::{self, Lines};

pub(super) enum Flaw<'a> {
    /// A handler gets to a check by this call.
    Unguarded(Unguarded<'a>),
    /// A handler is too deep for every segment to hold it.
    DeepTrap,
    /// This thunk stands for a handler's address.
    BehindThunk(u64),
    /// Its address is taken, and it is not like a function that is called.
    Unexplained,
    /// The limit is the next thread's at this instruction, which still counts on its own.
    AfterSwitch(u64),
}

impl<'a> Judge<'a> {
    pub(super) fn flaw_of_entry(&self, frame: &'a Frame) -> Option<Flaw<'a>> {
        let (program, entry) = (self.program, frame.entry);
        let (image, code) = (program.image(), &program.code);
        if code.entries.handlers.contains(&entry) {
            let trap = margin::trap(program, &self.costs, entry);
            let unguarded = unguarded_calls(program, entry)
                .first()
                .map(|&call| Flaw::Unguarded(call));
            return unguarded.or(trap
                .filter(|it| it.exceeds(LARGEST_TRAP))
                .map(|_| Flaw::DeepTrap));
        }
        if image.runtime.thunks.contains(&entry) && code.pointers.functions.contains_key(&entry) {
            let unchecked = Unchecked {
                image,
                sweep: &code.sweep,
            };
            let mut callees = frame.uses.iter().filter_map(|used| used.callee.direct());
            return callees
                .find(|&it| entries::reaches_return(unchecked, it))
                .map(Flaw::BehindThunk);
        }
        if program.trampolines.contains(&entry) {
            let excess = margin::excess(&self.costs, entry);
            return excess.exceeds(LARGEST_EXCESS).then_some(Flaw::Unexplained);
        }
        frame.after_switch.iter().copied().find_map(|address| {
            let calls = frame.uses.iter().filter(|used| used.address == address);
            let mut callees = calls.filter_map(|used| used.callee.direct());
            let is_return = image.instruction(address).mnemonic() == Mnemonic::Ret;
            // A tail call of it returns too.
            let is_checked = callees.any(|to| {
                (program.is_checked(to) && !source::is_panic(image, to))
                    || Some(to) == image.runtime.switch_to
            });
            (is_return || is_checked).then_some(Flaw::AfterSwitch(address))
        })
    }

    pub(super) fn explain_entry(&self, frame: &Frame, flaw: &Flaw<'_>, lines: &Lines<'_>) -> Fault {
        let image = self.program.image();
        let name = source::name(image, frame.entry);
        let place = |address| {
            lines
                .find(address)
                .unwrap_or_else(|| format!("{address:#x}"))
        };
        let whole_chain = || self.chain(&self.entered(frame.entry, Room::Reserve, 0), Some(lines));
        let (what, chain, advice) = match *flaw {
            Flaw::Unguarded(call) => {
                let (fault, advice) = self.explain_unguarded(call);
                let what = format!(
                    "The handler `{name}` {fault} at {}, with no guard.",
                    place(call.used.address)
                );
                (what, Chain(Vec::new()), advice)
            }
            Flaw::DeepTrap => (
                format!(
                    "The handler `{name}` needs more of the stack that it interrupts than the {LARGEST_TRAP} bytes that a segment keeps free at most:"
                ),
                whole_chain(),
                format!(
                    "Let it call checked code sooner. Or, if its gate has an IST stack, {}",
                    self.say("entry", &format!("{name}@BYTES"))
                ),
            ),
            Flaw::BehindThunk(handler) => (
                format!(
                    "The address of the handler `{}` leads to a thunk, which overwrites r11.",
                    source::name(image, handler)
                ),
                Chain(Vec::new()),
                "Link the image again with this version of Stacklet.".to_owned(),
            ),
            Flaw::Unexplained => {
                let is_data = self.costs.of(Callee::Direct(frame.entry)).unbounded
                    == Some(Cause::Undecodable);
                let kind = if is_data {
                    "is not 64-bit code"
                } else {
                    "does not return to a caller"
                };
                (
                    format!(
                        "The address of `{name}` is taken, but it {kind}, so the proof cannot tell who enters it:"
                    ),
                    whole_chain(),
                    format!(
                        "If it is start-up code or data, {}\n  If it is a handler, {}\n  If threads run it, move its work to a checked function.",
                        self.say("entry", &name),
                        self.say("handler", &name)
                    ),
                )
            }
            Flaw::AfterSwitch(address) => {
                let callee = frame
                    .uses
                    .iter()
                    .filter(|it| it.address == address)
                    .find_map(|it| it.callee.direct());
                let callee = callee.filter(|&it| self.program.is_checked(it));
                let callee = callee.map(|callee| source::name(image, callee));
                let deed = callee.as_ref().map_or("returns".to_owned(), |it| {
                    format!("calls the checked `{it}`")
                });
                let mut advice = "Make that call the last thing before the change of stacks, and work out the arguments of both first.".to_owned();
                if let Some(callee) = callee {
                    advice += &format!(
                        "\n  If `{callee}` is what changes stacks, {}",
                        self.say("unchecked", &callee)
                    );
                }
                let what = format!(
                    "`{name}` {deed} at {}, after `stacklet_switch_to` has put the next thread's limit in force.",
                    place(address)
                );
                (what, Chain(Vec::new()), advice)
            }
        };
        Fault {
            what,
            chain,
            advice,
        }
    }

    fn explain_unguarded(&self, call: Unguarded<'_>) -> (String, String) {
        const BY_HAND: &str = "make the call through the guard:\n    \
            Rust: stacklet_port::guard(|| function(argument))\n    \
            C: stacklet_guard(argument, function);\n    \
            assembly: put the argument in rdi and the function in rsi, and `call stacklet_guard`";
        let image = self.program.image();
        let callee = call.used.callee.direct();
        let fault = callee.map_or("calls through a pointer".to_owned(), |callee| {
            format!("calls the checked `{}`", source::name(image, callee))
        });
        let swapper = callee.and_then(|callee| swaps_gs(self.program, callee));
        let advice = match (image.runtime.guard, callee.zip(swapper)) {
            (None, _) => "The limit that it finds may be another stack's. Link with stacklet-ld and the crate \
                stacklet-port, which guard it; docs/porting.md says how.".to_owned(),
            (_, Some((callee, swapper))) => format!(
                "`{}` has a `swapgs`, before which a guard may not find the TCB. If that is the handler's own, {}\n  If %gs is the kernel's by then, {BY_HAND}",
                source::name(image, swapper),
                self.say("unchecked", &source::name(image, callee))
            ),
            _ if call.is_outside_swaps && let Some(callee) = callee => format!(
                "That is before its first `swapgs` or after its last, where a guard may not find the TCB. Move the call, or {}\n  If %gs is the kernel's there, {BY_HAND}",
                self.say("unchecked", &source::name(image, callee))
            ),
            _ => format!("The link guards direct calls that pass nothing on the stack. Either make it one, or {BY_HAND}"),
        };
        (fault, advice)
    }

    /// The lines that give the link an option, as the end of a sentence.
    fn say(&self, option: &str, value: &str) -> String {
        if !self.program.image().runtime.is_port {
            return "link with stacklet-ld, which can be told so; docs/porting.md says how."
                .to_owned();
        }
        crate::lines_to_add(option, value)
    }
}
