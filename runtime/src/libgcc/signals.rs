//! `__splitstack_block_signals`. libgcc blocks signals at each split unless it is told not to. No
//! split here ever does, so the flag is only kept for whoever reads it back.

use core::cell::Cell;
use core::ffi::c_int;

use super::{Context, copy_of_stack};

unsafe extern "C" {
    safe fn __stacklet_set_signals_unblocked(flag: bool);
}

fn exchange_flag(unblocked: &Cell<bool>, new: Option<&Cell<c_int>>, old: Option<&Cell<c_int>>) {
    let was_unblocked = unblocked.get();
    if let Some(new) = new {
        unblocked.set(new.get() == 0);
    }
    if let Some(old) = old {
        old.set((!was_unblocked).into());
    }
}

#[unsafe(no_mangle)]
extern "C" fn __splitstack_block_signals(new: Option<&Cell<c_int>>, old: Option<&Cell<c_int>>) {
    let unblocked = copy_of_stack().signals_unblocked;
    exchange_flag(&unblocked, new, old);
    __stacklet_set_signals_unblocked(unblocked.get());
}

#[unsafe(no_mangle)]
extern "C" fn __splitstack_block_signals_context(
    context: &Context,
    new: Option<&Cell<c_int>>,
    old: Option<&Cell<c_int>>,
) {
    exchange_flag(&context.signals_unblocked, new, old);
}
