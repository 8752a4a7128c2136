//! What the runtime says about itself, through its symbols.

use std::collections::HashMap;
use std::ops::Range;

use iced_x86::Register;
use object::{Object, ObjectSymbol};

use super::Elf;
use crate::tcb::Tcb;
use crate::{Error, FORMAT, PORT};

/// The runtime's symbols. One that the link has collected is `None`.
#[derive(Default)]
pub struct Runtime {
    pub tcb: Tcb,
    /// Whether landing pads can run. In the first format only an unwinder of the program's own did so.
    pub may_unwind: bool,
    /// Whether it names its format, as all but the first do.
    pub has_format: bool,
    /// Whether `stacklet-ld` has linked it.
    pub is_port: bool,
    /// What position-independent code of the large model counts its addresses from.
    pub got: Option<u64>,
    /// The routines of `stacklet-port`.
    pub guard: Option<u64>,
    pub switch_to: Option<u64>,
    pub morestack: u64,
    /// Its entry for a prologue with no stack arguments.
    pub plain: Option<u64>,
    /// Its entries for a rewritten prologue, and for a hoisted check. Both take the body in `r11`.
    pub quick: Option<u64>,
    pub wish: Option<u64>,
    /// What prologues from `stacklet cc` jump to in its place.
    pub cross: Option<u64>,
    pub large_model: Option<u64>,
    pub non_split: Option<u64>,
    pub fnptr: Option<u64>,
    pub segment: Option<u64>,
    pub is_own_stack: Option<u64>,
    /// What allocas call when they do not fit.
    pub block_allocators: [Option<u64>; 2],
    /// What a thread calls to wait for a long time.
    pub park: Option<u64>,
    pub resume: Option<u64>,
    /// What a patch point calls once it is patched.
    pub patched: Option<u64>,
    pub reserve: u64,
    pub large_stack: Option<u64>,
    pub guarded_reserve: Option<u64>,
    pub guarded_slack: Option<u64>,
    pub argument_bytes: Option<u64>,
    /// The assembly of the runtime and the kernel, which is proved but never rewritten.
    pub text: Range<u64>,
    pub thunks: Range<u64>,
    /// The functions that are marked as rarely called, if the linker script has gathered them.
    pub cold: Range<u64>,
}

impl Runtime {
    pub fn find(elf: &Elf<'_>) -> Result<Self, Error> {
        let symbols: HashMap<&str, u64> = (elf.symbols().filter(|symbol| !symbol.is_undefined()))
            .filter_map(|symbol| Some((symbol.name().ok()?, symbol.address())))
            .filter(|(name, _)| name.starts_with('_') || name.starts_with("stacklet_"))
            .collect();
        let optional = |name| symbols.get(name).copied();
        let required = |name| {
            let cause =
                || format!("this ELF was not linked by Stacklet: it has no symbol `{name}`");
            optional(name).ok_or_else(|| Error::unreadable(cause()))
        };
        let tcb = match optional("__stacklet_gs_offset").map(|offset| offset as i64) {
            None => Tcb::default(),
            Some(offset) if offset.unsigned_abs() < 1 << 30 => Tcb {
                segment: Register::GS,
                offset,
            },
            Some(offset) => {
                return Err(Error::unreadable(format!(
                    "the TCB cannot lie {offset} bytes from the %gs base"
                )));
            }
        };
        let inside_morestack = |name| Some(optional("__morestack")?.wrapping_add(optional(name)?));
        Ok(Self {
            plain: inside_morestack("__stacklet_plain_entry"),
            quick: inside_morestack("__stacklet_quick_entry"),
            wish: inside_morestack("__stacklet_wish_entry"),
            is_own_stack: optional("__stacklet_is_own_stack"),
            block_allocators: [
                "__morestack_allocate_stack_space",
                "__stacklet_allocate_array",
            ]
            .map(optional),
            park: optional("__stacklet_park"),
            guarded_reserve: optional("__stacklet_guarded_reserve"),
            guarded_slack: optional("__stacklet_guarded_slack"),
            tcb,
            has_format: optional(FORMAT.0).is_some(),
            is_port: optional(PORT).is_some(),
            got: optional("_GLOBAL_OFFSET_TABLE_"),
            guard: optional("__stacklet_guard"),
            switch_to: optional("stacklet_switch_to"),
            may_unwind: optional(FORMAT.0).is_some()
                || optional("_Unwind_RaiseException").is_some(),
            reserve: required("__stacklet_reserve")?,
            morestack: required("__morestack")?,
            cross: optional("__stacklet_cross"),
            large_model: optional("__morestack_large_model"),
            non_split: optional("__morestack_non_split"),
            fnptr: optional("__fnptr_morestack"),
            segment: optional("__stacklet_segment"),
            resume: optional("__stacklet_resume"),
            patched: optional("__stacklet_patched"),
            large_stack: optional("__stacklet_large_stack"),
            argument_bytes: optional("__stacklet_argument_bytes"),
            text: required("__stacklet_text_start")?..required("__stacklet_text_end")?,
            cold: (optional("__stacklet_cold_start").zip(optional("__stacklet_cold_end")))
                .map_or(0..0, |(start, end)| start..end),
            thunks: required("__stacklet_thunks_start")?..required("__stacklet_thunks_end")?,
        })
    }

    /// Whether a call to `target` splits, and returns only when the body has.
    pub fn splits(&self, target: u64) -> bool {
        target == self.morestack
            || [self.plain, self.large_model, self.non_split].contains(&Some(target))
            || self.takes_body(target)
    }

    /// Whether such a call has the body's address in `r11`. If not, the body follows the `ret`.
    pub fn takes_body(&self, target: u64) -> bool {
        [self.quick, self.wish].contains(&Some(target))
    }
}
