//! `swapgs` in handlers, where the TCB is at `%gs`. Before the one on the way in and after the one
//! on the way out, `%gs` may be the user's, and neither a check nor a guard would find the TCB.

use std::collections::BTreeSet;

use iced_x86::{Instruction, Mnemonic, Register};

use super::Unchecked;
use super::handlers::ends_handler;
use crate::image::Image;
use crate::program::Program;

/// How many calls away from a handler `swapgs` may be, and still be taken for a part of its entry.
/// Without optimisation, the instruction is in a library's function that a helper calls.
const SWAP_DEPTH: u32 = 2;

/// The unchecked code that follows an entry, and where it swaps.
pub(super) struct Swaps<'a> {
    code: Unchecked<'a>,
    addresses: BTreeSet<u64>,
    /// Each `swapgs`, and each call of a function that has one.
    sites: BTreeSet<u64>,
    /// All that can come after one of those.
    after: BTreeSet<u64>,
}

impl<'a> Swaps<'a> {
    pub fn from(program: &'a Program<'a>, entry: u64) -> Self {
        let (image, sweep) = (program.image(), &program.code.sweep);
        let code = Unchecked { image, sweep };
        let all = code.walk(entry, 64, false);
        let is_site = |it: &&Instruction| match it.mnemonic() {
            Mnemonic::Swapgs => image.runtime.tcb.segment == Register::GS,
            _ => it.is_call_near() && swaps_gs(program, it.near_branch_target()).is_some(),
        };
        let sites = all.iter().filter(is_site);
        let after = sites
            .clone()
            .flat_map(|site| code.walk(site.next_ip(), 64, false));
        Self {
            code,
            addresses: all.iter().map(Instruction::ip).collect(),
            after: after.map(|it| it.ip()).collect(),
            sites: sites.map(Instruction::ip).collect(),
        }
    }

    pub fn covers(&self, address: u64) -> bool {
        self.addresses.contains(&address)
    }

    /// Whether the instruction at `address` comes before the first swap, or after the last. Whether a
    /// swap is made depends on the ring that was interrupted, so only the order in the code can tell.
    pub fn leave_out(&self, address: u64) -> bool {
        if self.sites.is_empty() || self.sites.contains(&address) {
            return false;
        }
        let ahead = self.code.walk(address, 64, false);
        let swaps_later = ahead.iter().any(|it| self.sites.contains(&it.ip()));
        match self.after.contains(&address) {
            true => !swaps_later && ahead.iter().any(ends_handler),
            false => swaps_later,
        }
    }
}

/// The function with a `swapgs` that a call of `entry` soon gets to, if the TCB is at `%gs`.
pub fn swaps_gs(program: &Program<'_>, entry: u64) -> Option<u64> {
    let has_swap = |image: &Image<'_>, entry| {
        (image.instructions_of(entry).iter()).any(|it| it.mnemonic() == Mnemonic::Swapgs)
    };
    let image = program.image();
    let mut level =
        BTreeSet::from_iter((image.runtime.tcb.segment == Register::GS).then_some(entry));
    for _ in 0..SWAP_DEPTH {
        if let Some(&found) = level.iter().find(|&&entry| has_swap(image, entry)) {
            return Some(found);
        }
        let uses = level
            .iter()
            .flat_map(|&it| program.frame(it))
            .flat_map(|it| &it.uses);
        level = uses.filter_map(|used| used.callee.direct()).collect();
    }
    None
}
