//! All that the runtime asks of the system around it.

use core::fmt;
use core::ptr::NonNull;

use crate::Stack;

/// Gives the runtime memory, a system stack and a way to end a thread.
///
/// Every method but [`on_system_stack`](Self::on_system_stack) is called on the system stack.
///
/// # Safety
///
/// Each method must do what its documentation says: the runtime runs code on the memory that it is
/// given.
pub unsafe trait Platform {
    /// How much stack unchecked code with no known bound gets beyond the large stack, from
    /// [`allocate_guarded`](Self::allocate_guarded). It is a multiple of 16. With 0, such code runs
    /// on an ordinary segment, and nothing stops it from running off that.
    const GUARDED_RESERVE: usize = 0;

    /// Returns `bytes` of memory aligned to 16, or `None`. It may call [`Stack::drop_spares`] on
    /// any stack, that of the calling thread included.
    fn allocate(bytes: usize) -> Option<NonNull<u8>>;

    /// Takes memory back.
    ///
    /// # Safety
    ///
    /// `memory` came from `allocate(bytes)` and is no longer used.
    unsafe fn release(memory: NonNull<u8>, bytes: usize);

    /// Like [`allocate`](Self::allocate), for at least `bytes` with a wide stretch of unmapped
    /// addresses right under them. Their own pages may be mapped as they are touched. Call
    /// [`Stack::touch`] at each page fault.
    fn allocate_guarded(_bytes: usize) -> Option<NonNull<[u8]>> {
        None
    }

    /// Takes guarded memory back.
    ///
    /// # Safety
    ///
    /// `memory` came from `allocate_guarded` and is no longer used.
    unsafe fn release_guarded(_memory: NonNull<[u8]>) {}

    /// How much deeper than `site` the thread is likely to wait, or 0. Its next segment gets that
    /// much room, whatever the settings say.
    fn expected_room(_stack: &Stack, _site: Site) -> usize {
        0
    }

    /// A naked function that calls [`service`](crate::service) on the system stack, with `r11`
    /// pointing at the thread's [`Stack`] and `r10` as it came, and then returns.
    ///
    /// It keeps every other register, and the runtime keeps them too. It runs in the reserve, so
    /// it pushes little before it switches. The service needs 3 KiB (less without SSE) and what this
    /// trait's methods use, and must not be preempted by anything that touches this thread's stack.
    /// If the runtime is compiled with checks, the limit in force must be the system stack's.
    ///
    /// # Safety
    ///
    /// Only the runtime's assembly calls it.
    unsafe extern "C" fn on_system_stack();

    /// The running thread cannot go on. Its frames are intact until [`Stack::release`].
    fn overflow(stack: &Stack, overflow: Overflow) -> !;

    /// Whether to send every split and return to [`observe`](Self::observe). That takes them off
    /// the fast path. The answer must not change once a thread has grown.
    fn is_observing() -> bool {
        false
    }

    /// Hears of what happens to a stack, if [`is_observing`](Self::is_observing).
    fn observe(_stack: &Stack, _event: Event) {}
}

/// Makes a [`Platform`] the one that this program's `__morestack` uses.
#[macro_export]
macro_rules! install {
    ($platform:ty) => {
        const _: () = {
            // The proof reads this too, so it must stay in the image.
            #[used]
            #[unsafe(no_mangle)]
            static __stacklet_guarded_reserve: usize =
                <$platform as $crate::Platform>::GUARDED_RESERVE;

            #[unsafe(no_mangle)]
            unsafe extern "C" fn __stacklet_serve(
                request: *mut $crate::__private::Request,
                stack: &$crate::Stack,
            ) {
                // SAFETY: only the runtime's assembly calls this, for the thread that it stopped.
                unsafe { $crate::__private::serve::<$platform>(request, stack) }
            }

            #[unsafe(no_mangle)]
            #[unsafe(naked)]
            #[unsafe(link_section = ".text.stacklet.platform")]
            unsafe extern "C" fn __stacklet_on_system_stack() {
                ::core::arch::naked_asm!(
                    ".cfi_startproc",
                    "jmp {}",
                    ".cfi_endproc",
                    sym <$platform as $crate::Platform>::on_system_stack,
                )
            }
        };
    };
}

/// Where a thread stood when it called the runtime: enough to start a backtrace.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Site {
    /// A return address in the function that asked.
    pub pc: usize,
    /// `rsp` as it would be there.
    pub sp: usize,
    /// `rbp` as it would be there.
    pub fp: usize,
}

/// A stack that could not grow.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Overflow {
    /// Why not.
    pub cause: Cause,
    /// The bytes of the frame or alloca that did not fit.
    pub requested: usize,
    /// The bytes of frames and alloca blocks that were in use.
    pub depth: usize,
    /// Who asked.
    pub site: Site,
    /// The live blocks that the same call has allocated for the same frame.
    pub(crate) piled_up: usize,
}

impl Overflow {
    /// A likely reason that the program's source does not show, for a report to add.
    pub fn hint(&self) -> Option<&'static str> {
        const MANY: usize = 8;
        match self.cause {
            Cause::Unchecked => Some("if its recursion is meant, raise --large-stack"),
            _ if self.piled_up >= MANY => Some(
                "each turn of one alloca is still live. If it is an array in a loop: gcc does not say \
                 where its scope ends, so build the file from source with stacklet, or move the \
                 loop's body into a function",
            ),
            _ => None,
        }
    }
}

/// Why a stack could not grow.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Cause {
    /// It would have passed its budget.
    Budget,
    /// The platform had no memory.
    NoMemory,
    /// It is check-only.
    Fixed,
    /// Code wrote below a segment's reserve. Other memory may be damaged, so nothing can go on.
    Overrun,
    /// Unchecked code ran into the guard under its segment. No other memory was touched.
    Unchecked,
}

impl fmt::Display for Cause {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Budget => "it would pass its budget",
            Self::NoMemory => "no memory is left",
            Self::Fixed => "its stack is fixed",
            Self::Unchecked => "unchecked code has used up its stack",
            Self::Overrun => "code ran off the end of a segment",
        })
    }
}

/// Something that happened to a stack.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Event {
    /// A function moved to the next segment.
    Split {
        /// The function, at its check.
        site: Site,
        /// The bytes that it asked for.
        frame: usize,
    },
    /// It returned, or a jump left its segment.
    Return {
        /// Where the thread goes on.
        site: Site,
    },
    /// A segment was allocated.
    Allocate {
        /// Its size.
        bytes: usize,
    },
    /// A segment was given back.
    Release {
        /// Its size.
        bytes: usize,
    },
    /// An alloca went to the heap.
    Alloca {
        /// The function that called it.
        site: Site,
        /// The bytes that it asked for.
        bytes: usize,
    },
}

pub(crate) fn observe<P: Platform>(stack: &Stack, event: Event) {
    if P::is_observing() {
        P::observe(stack, event);
    }
}
