//! The start and end of threads. A thread's first segment is the stack that the system gave it.

use core::arch::{asm, global_asm, naked_asm};
use core::cell::{Cell, UnsafeCell};
use core::ffi::{c_int, c_void};
use core::mem::MaybeUninit;
use core::ptr::{null, null_mut};
use core::sync::atomic::{AtomicU32, Ordering::Relaxed};

use libc::{pthread_attr_t, pthread_t, sigset_t};
use stacklet::hosted::{self, __private::set_first_reserve, Header};

use crate::memory::Cache;
use crate::next::{self, replace};
use crate::{Linux, sizes, start, sys};

/// How often glibc goes through the destructors of a thread's keys.
const DESTRUCTOR_ROUNDS: u8 = 4;

/// A stack of at most this size is left as it is, and its thread splits at its first checked call.
const SMALL_STACK: usize = 64 << 10;

/// What a signal and the service of a request need.
const LEAST_RESERVE: usize = 16 << 10;

/// The key whose destructor ends a thread's stack.
static KEY: AtomicU32 = AtomicU32::new(0);

/// What the port keeps for each thread. It starts as all zero bytes.
pub struct Thread {
    /// glibc puts thread-local storage right above a new thread's stack, which is just where the
    /// first segment's header belongs. There it also outlives the thread's destructors.
    header: UnsafeCell<Header>,
    pub cache: Cache,
    /// The stack pointer at the last `setjmp` or `getcontext`, or 0 if a jump has followed it.
    pub last_saved_sp: Cell<usize>,
    destructor_rounds: Cell<u8>,
}

// Stable Rust has no thread-local variables without `std`.
global_asm!(
    r#".pushsection .tbss.__stacklet_thread, "awT", @nobits"#,
    ".globl __stacklet_thread",
    ".hidden __stacklet_thread",
    ".balign {align}",
    "__stacklet_thread: .zero {bytes}",
    ".popsection",
    align = const align_of::<Thread>(),
    bytes = const size_of::<Thread>(),
);

pub fn current() -> &'static Thread {
    let thread: *const Thread;
    // SAFETY: it is the variable above, and the reference cannot leave its thread.
    unsafe {
        asm!(
            "mov {0}, fs:[0]",
            "lea {0}, [{0} + __stacklet_thread@tpoff]",
            out(reg) thread,
            options(nostack, pure, readonly),
        );
        &*thread
    }
}

pub fn make_key() {
    // SAFETY: it writes the key, which nothing reads yet.
    let failure = unsafe { libc::pthread_key_create(KEY.as_ptr(), Some(end_thread)) };
    assert!(failure == 0, "no thread-specific key is left");
}

/// Makes the calling thread's stack its first segment, with `reserve` bytes under the limit.
///
/// # Safety
///
/// As for [`hosted::start`].
pub unsafe fn start_stack(base: usize, header: *mut Header, reserve: usize) {
    // SAFETY: the settings are in range, and the caller vouches for the rest.
    sys::without_signals(|| unsafe {
        hosted::start(base, header, &sizes::settings());
        set_first_reserve(reserve.max(LEAST_RESERVE));
    });
    arm_destructor();
}

fn arm_destructor() {
    // SAFETY: the key exists, and any value but null will do.
    unsafe { libc::pthread_setspecific(KEY.load(Relaxed), core::ptr::dangling()) };
}

/// Waits for the last round, so that the program's own destructors can still grow.
unsafe extern "C" fn end_thread(_: *mut c_void) {
    let thread = current();
    thread.destructor_rounds.update(|rounds| rounds + 1);
    if thread.destructor_rounds.get() < DESTRUCTOR_ROUNDS {
        return arm_destructor();
    }
    // For good: a handler could no longer grow.
    block_signals();
    // SAFETY: glibc calls destructors from the thread's outermost frame.
    unsafe { hosted::finish::<Linux>() };
    thread.cache.trim(0);
}

pub type Routine = unsafe extern "C" fn(*mut c_void) -> *mut c_void;

/// What the program asked a new thread to run.
#[repr(C)]
struct Task {
    routine: Routine,
    argument: *mut c_void,
}

/// What a new thread is handed.
struct Start {
    task: Task,
    /// To be set once a handler can grow.
    mask: sigset_t,
    reserve: usize,
}

unsafe extern "C" {
    /// Returns 0 if the attributes have a mask.
    fn pthread_attr_getsigmask_np(attributes: *const pthread_attr_t, mask: *mut sigset_t) -> c_int;
    fn pthread_getattr_default_np(attributes: *mut pthread_attr_t) -> c_int;
}

/// Blocks the program's signals and returns the old mask. glibc's own stay open: with them,
/// `setuid` waits for every thread while it holds a lock that `pthread_create` takes.
fn block_signals() -> sigset_t {
    let (mut all, mut old) = (MaybeUninit::zeroed(), MaybeUninit::zeroed());
    // SAFETY: all zero bytes is a valid set.
    unsafe {
        libc::sigfillset(all.as_mut_ptr());
        libc::pthread_sigmask(libc::SIG_SETMASK, all.as_ptr(), old.as_mut_ptr());
        old.assume_init()
    }
}

fn set_mask(mask: &sigset_t) {
    // SAFETY: it only reads the set.
    unsafe { libc::pthread_sigmask(libc::SIG_SETMASK, mask, null_mut()) };
}

replace!("pthread_create": "jmp {}"; sym create);
replace!("thrd_create": "jmp {}"; sym create_c11);

// gcc has the program's own calls renamed whenever it links with -fsplit-stack.
#[cfg(not(feature = "static"))]
replace!("__wrap_pthread_create": "jmp {}"; sym create);

unsafe extern "C" fn create(
    thread: *mut pthread_t,
    attributes: *const pthread_attr_t,
    routine: Routine,
    argument: *mut c_void,
) -> c_int {
    start::prepare_process();
    // SAFETY: the arguments are the caller's, and `start` belongs to the thread once that exists.
    unsafe {
        if attributes.is_null() {
            let mut defaults = MaybeUninit::uninit();
            if pthread_getattr_default_np(defaults.as_mut_ptr()) != 0 {
                return libc::EAGAIN;
            }
            let failure = create(thread, defaults.as_ptr(), routine, argument);
            libc::pthread_attr_destroy(defaults.as_mut_ptr());
            return failure;
        }
        let start = libc::malloc(size_of::<Start>()).cast::<Start>();
        if start.is_null() {
            return libc::EAGAIN;
        }
        let our_mask = block_signals();
        let mut mask = our_mask;
        if pthread_attr_getsigmask_np(attributes, &mut mask) != 0 {
            mask = our_mask;
        }
        let failure = with_reserve(&*attributes, |attributes, reserve| {
            let task = Task { routine, argument };
            start.write(Start {
                task,
                mask,
                reserve,
            });
            next::pthread_create()(thread, attributes, run_thread, start.cast())
        });
        set_mask(&our_mask);
        if failure != 0 {
            libc::free(start.cast());
        }
        failure
    }
}

/// Calls `create` with attributes whose stack has a reserve under what the program asked for, and
/// with the size of that reserve. A stack that cannot be enlarged gives up its lower half instead.
fn with_reserve(
    attributes: &pthread_attr_t,
    create: impl Fn(&pthread_attr_t, usize) -> c_int,
) -> c_int {
    let (mut base, mut given, mut bytes) = (null_mut(), 0, 0);
    // The copy shares what the original points to, and is never destroyed.
    let mut enlarged = *attributes;
    // SAFETY: the attributes are valid, and the other pointers are to locals.
    unsafe {
        libc::pthread_attr_getstack(attributes, &mut base, &mut given);
        libc::pthread_attr_getstacksize(attributes, &mut bytes);
        libc::pthread_attr_setstacksize(&mut enlarged, bytes.saturating_add(sizes::reserve()));
    }
    let is_the_programs_memory = (base as usize).wrapping_add(given) != 0;
    if is_the_programs_memory {
        create(attributes, bytes / 2)
    } else if bytes <= SMALL_STACK {
        create(attributes, sizes::reserve())
    } else {
        match create(&enlarged, sizes::reserve()) {
            libc::EAGAIN => create(attributes, bytes / 2),
            result => result,
        }
    }
}

/// glibc's `thrd_create` does not go through `pthread_create`. Its `thrd_join` takes the low half of the
/// thread's result, which is where a C11 routine returns its `int`.
unsafe extern "C" fn create_c11(thread: *mut pthread_t, run: Routine, data: *mut c_void) -> c_int {
    const THRD_ERROR: c_int = 2;
    // SAFETY: the arguments are the caller's.
    match unsafe { create(thread, null(), run, data) } {
        0 => 0,
        _ => THRD_ERROR,
    }
}

/// Ends in a jump, so that `pthread_exit` has no Rust frame to unwind.
#[unsafe(naked)]
unsafe extern "C" fn run_thread(start: *mut c_void) -> *mut c_void {
    naked_asm!(
        ".cfi_startproc",
        "push rax",
        ".cfi_adjust_cfa_offset 8",
        "call {}",
        "pop rcx",
        ".cfi_adjust_cfa_offset -8",
        "mov rdi, rdx",
        "jmp rax",
        ".cfi_endproc",
        sym start_thread,
    )
}

unsafe extern "C" fn start_thread(start: *mut Start) -> Task {
    hosted::ensure_limit();
    let header = current().header.get();
    let mut attributes = MaybeUninit::uninit();
    let (mut base, mut bytes) = (null_mut(), 0);
    // SAFETY: `start` is ours, and the stack is started only if the header is at its top.
    unsafe {
        let Start {
            task,
            mask,
            reserve,
        } = start.read();
        if libc::pthread_getattr_np(libc::pthread_self(), attributes.as_mut_ptr()) == 0 {
            libc::pthread_attr_getstack(attributes.as_ptr(), &mut base, &mut bytes);
            libc::pthread_attr_destroy(attributes.as_mut_ptr());
        }
        if (base as usize..base as usize + bytes).contains(&(header as usize)) {
            start_stack(base as usize, header, reserve);
        }
        libc::free(start.cast());
        set_mask(&mask);
        task
    }
}
