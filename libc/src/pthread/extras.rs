//! Thread-specific keys and clean-up handlers. Only threads that use them pay for them.

use super::{Word, pthread_exit};
use crate::errno::{EAGAIN, EINVAL, ENOMEM};
use crate::jump::{Place, longjmp};
use crate::local::local;
use crate::lock::Lock;
use alloc::alloc::{Layout, alloc, handle_alloc_error};
use alloc::{boxed::Box, vec::Vec};
use core::ffi::{c_int, c_uint};
use core::ptr;

/// A key is its slot's index, plus `SLOTS` for each time that the slot was used before. So a new
/// key never finds the values of a deleted one.
pub type Key = c_uint;
const SLOTS: Key = 1024;
const DESTRUCTOR_ROUNDS: usize = 4;

struct Slot {
    key: Key,
    in_use: bool,
    destructor: Option<unsafe extern "C" fn(Word)>,
}

static KEYS: Lock<Vec<Slot>> = Lock::new(Vec::new());

fn index(key: Key) -> usize {
    (key % SLOTS) as usize
}

/// `__pthread_unwind_buf_t`, which `pthread_cleanup_push` fills with `setjmp`.
#[repr(C)]
struct CleanUp {
    place: Place,
    outer: *const CleanUp,
}

#[derive(Default)]
struct Extras {
    /// By slot.
    values: Vec<(Key, Word)>,
    innermost: *const CleanUp,
    /// The argument of `pthread_exit`, while handlers run.
    result: Word,
}

/// The reference must not be kept across a call into the program.
unsafe fn existing<'a>() -> Option<&'a mut Extras> {
    local().extras.get().cast::<Extras>().as_mut()
}

/// Like `existing`, but `None` only if there is no memory.
unsafe fn created<'a>() -> Option<&'a mut Extras> {
    if local().extras.get().is_null() {
        let extras = ptr::NonNull::new(alloc(Layout::new::<Extras>()))?;
        extras.cast().write(Extras::default());
        local().extras.set(extras.as_ptr().cast());
    }
    existing()
}

/// For a thread that is ending.
#[inline(never)]
pub unsafe fn run_destructors() {
    for _ in 0..DESTRUCTOR_ROUNDS {
        let mut slots = 0..;
        while let Some(index) = slots.next()
            && let Some(entry) = existing().and_then(|extras| extras.values.get_mut(index))
        {
            if let (key, value @ 1..) = core::mem::take(entry) {
                let destructor = KEYS
                    .lock()
                    .get(index)
                    .filter(|slot| slot.key == key)
                    .and_then(|slot| slot.destructor);
                destructor.inspect(|destructor| destructor(value));
            }
        }
    }
    let extras = local().extras.replace(ptr::null_mut());
    if !extras.is_null() {
        drop(Box::from_raw(extras.cast::<Extras>()));
    }
}

/// Jumps to the innermost clean-up handler, and returns only if there is none.
pub unsafe fn run_clean_up(result: Word) {
    if let Some(extras) = existing()
        && let Some(handler) = extras.innermost.as_ref()
    {
        (extras.innermost, extras.result) = (handler.outer, result);
        longjmp(&handler.place, 1);
    }
}

#[unsafe(no_mangle)]
unsafe extern "C" fn __pthread_register_cancel(handler: *mut CleanUp) {
    let extras = created().unwrap_or_else(|| handle_alloc_error(Layout::new::<Extras>()));
    (*handler).outer = core::mem::replace(&mut extras.innermost, handler);
}

#[unsafe(no_mangle)]
unsafe extern "C" fn __pthread_unregister_cancel(handler: &CleanUp) {
    if let Some(extras) = existing() {
        extras.innermost = handler.outer;
    }
}

/// A handler has run, and the exit goes on.
#[unsafe(no_mangle)]
unsafe extern "C" fn __pthread_unwind_next() -> ! {
    pthread_exit(existing().map_or(0, |extras| extras.result))
}

#[unsafe(no_mangle)]
pub extern "C" fn pthread_key_create(
    result: &mut Key,
    destructor: Option<unsafe extern "C" fn(Word)>,
) -> c_int {
    let mut keys = KEYS.lock();
    let count = keys.len() as Key;
    if let Some(slot) = keys.iter_mut().find(|slot| !slot.in_use) {
        *result = slot.key.wrapping_add(SLOTS);
        *slot = Slot {
            key: *result,
            in_use: true,
            destructor,
        };
    } else if count < SLOTS && keys.try_reserve(1).is_ok() {
        *result = count;
        keys.push(Slot {
            key: count,
            in_use: true,
            destructor,
        });
    } else {
        return EAGAIN;
    }
    0
}

#[unsafe(no_mangle)]
pub extern "C" fn pthread_key_delete(key: Key) -> c_int {
    match KEYS.lock().get_mut(index(key)) {
        Some(slot) if slot.key == key && slot.in_use => {
            (slot.in_use, slot.destructor) = (false, None)
        }
        _ => return EINVAL,
    }
    0
}

#[unsafe(no_mangle)]
pub unsafe extern "C" fn pthread_getspecific(key: Key) -> Word {
    let entry = existing().and_then(|extras| extras.values.get(index(key)));
    entry
        .filter(|entry| entry.0 == key)
        .map_or(0, |entry| entry.1)
}

#[unsafe(no_mangle)]
pub unsafe extern "C" fn pthread_setspecific(key: Key, value: Word) -> c_int {
    let Some(Extras { values, .. }) = created() else {
        return ENOMEM;
    };
    let missing = (index(key) + 1).saturating_sub(values.len());
    if values.try_reserve_exact(missing).is_err() {
        return ENOMEM;
    }
    values.resize(values.len() + missing, (0, 0));
    values[index(key)] = (key, value);
    0
}
