//! The code that the CPU or a loader enters, although the image only shows its address being taken.
//!
//! Any other such code is taken to be called through a pointer, and gets a thunk that checks if it
//! needs one. That would break these: the thunk overwrites `r11` and may move to another stack.
//!
//! | Kind | Is entered | The proof |
//! |---|---|---|
//! | handler | by an interrupt or a system call | counts its frame into the reserve, and wants a guard before any check |
//! | start-up code | before there is a limit, perhaps in another mode | does not follow it |
//! | trampoline | by a context switch, at the top of a new stack | counts it into the reserve |

mod handlers;
mod selectors;
mod startup;
mod swaps;

use std::collections::{BTreeSet, HashSet};

use iced_x86::{Decoder, DecoderOptions, FlowControl, Instruction, Mnemonic};

pub use self::handlers::{Unguarded, is_compiled_handler, reaches_return, unguarded_calls};
pub use self::selectors::lost_tcb;
pub use self::startup::boot_callers;
pub use self::swaps::swaps_gs;
use crate::image::Image;
use crate::pointers::Pointers;
use crate::sweep::Sweep;

/// The most instructions that one walk looks at.
const LONGEST_WALK: usize = 20_000;

#[derive(Default)]
pub struct Entries {
    pub handlers: BTreeSet<u64>,
    pub startup: BTreeSet<u64>,
}

impl Entries {
    pub fn find(image: &Image<'_>, sweep: &Sweep, pointers: &Pointers) -> Self {
        if !image.runtime.has_format {
            return Self::default();
        }
        let code = Unchecked { image, sweep };
        let mut startup = startup::find(code, pointers);
        let mut handlers = handlers::find(code, pointers, &startup);
        // Start-up code may load `cs` with `iretq`.
        for entry in boot_callers(image).iter().chain(&image.words.startup) {
            handlers.remove(entry);
        }
        startup.retain(|entry| !handlers.contains(entry));
        Self { handlers, startup }
    }
}

/// The code outside the runtime that has no check.
#[derive(Clone, Copy)]
pub struct Unchecked<'a> {
    pub image: &'a Image<'a>,
    pub sweep: &'a Sweep,
}

impl Unchecked<'_> {
    fn contains(self, address: u64) -> bool {
        let runtime = &self.image.runtime;
        let function = self.image.function(address);
        self.image.code_section(address).is_some()
            && !runtime.text.contains(&address)
            && !runtime.thunks.contains(&address)
            && function.is_none_or(|function| self.sweep.checks(function.range.clone()) == 0)
    }

    /// Its instructions that can follow `start`, if that runs in a mode of so many `bits`.
    fn walk(self, start: u64, bits: u32, enters_calls: bool) -> Vec<Instruction> {
        let (mut found, mut seen, mut pending) = (Vec::new(), HashSet::new(), vec![start]);
        while let Some(address) = pending.pop() {
            if found.len() == LONGEST_WALK || !self.contains(address) || !seen.insert(address) {
                continue;
            }
            // In the other modes, the decoder cuts addresses to their width.
            let origin = if bits == 64 { address } else { 0x4000 };
            let bytes = self.image.bytes(address);
            let mut instruction =
                Decoder::with_ip(bits, bytes, origin, DecoderOptions::NONE).decode();
            let distance = instruction.near_branch_target().wrapping_sub(origin);
            let target = address.wrapping_add(match bits {
                16 => distance as i16 as u64,
                32 => distance as i32 as u64,
                _ => distance,
            });
            instruction.set_ip(address);
            let (goes_on, branches) = match instruction.flow_control() {
                FlowControl::ConditionalBranch => (true, true),
                FlowControl::UnconditionalBranch => (false, !instruction.is_jmp_far()),
                FlowControl::Call if instruction.is_call_near() => (
                    bits != 64 || self.sweep.returns(self.image, target),
                    enters_calls,
                ),
                FlowControl::IndirectBranch | FlowControl::Return | FlowControl::Exception => {
                    (false, false)
                }
                _ => (instruction.mnemonic() != Mnemonic::Int3, false),
            };
            pending.extend(branches.then_some(target));
            pending.extend(goes_on.then_some(instruction.next_ip()));
            found.push(instruction);
        }
        found
    }
}
