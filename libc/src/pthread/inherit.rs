//! A new thread starts in its creator's floating-point environment.
//!
//! The kernel starts each in the default one, which is nearly always the creator's too. Carrying a
//! copy would make every parked thread larger, so only the others get one, on the heap.

use super::{Routine, Word};
use crate::fenv::{self, Environment};
use crate::malloc::{free, malloc};

struct Start {
    environment: Environment,
    routine: Routine,
    argument: Word,
}

/// What the new thread is to call in place of `routine(argument)`. `None` if there is no memory.
#[inline]
pub unsafe fn wrap(routine: Routine, argument: Word) -> Option<(Routine, Word)> {
    if fenv::has_default_modes() {
        return Some((routine, argument));
    }
    let start = malloc(size_of::<Start>()).cast::<Start>();
    (!start.is_null()).then(|| {
        start.write(Start {
            environment: Environment::current(),
            routine,
            argument,
        });
        (begin as Routine, start as Word)
    })
}

/// Takes back the argument that [`wrap`] gave, when no thread has started.
#[cold]
pub unsafe fn unwrap(argument: Word) {
    if !fenv::has_default_modes() {
        free(argument as *mut _);
    }
}

unsafe extern "C" fn begin(word: Word) -> Word {
    let start = (word as *const Start).read();
    free(word as *mut _);
    fenv::fesetenv(&start.environment);
    (start.routine)(start.argument)
}
