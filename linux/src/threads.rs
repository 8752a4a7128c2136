//! The start and end of threads. A thread's first segment is the stack that the system gave it.

use core::arch::{asm, global_asm, naked_asm};
use core::cell::{Cell, UnsafeCell};
use core::ffi::{CStr, c_int, c_void};
use core::mem::MaybeUninit;
use core::ptr::{null, null_mut};
use core::sync::atomic::{AtomicU32, AtomicUsize, Ordering::Relaxed};

use libc::{pthread_attr_t, pthread_t, sigset_t};
use stacklet::Settings;
use stacklet::hosted::{self, Header};

use crate::memory::{self, Cache};
use crate::{LARGE_STACK, Linux, RESERVE, next, sys};

/// How often glibc goes through the destructors of a thread's keys.
const DESTRUCTOR_ROUNDS: u8 = 4;

/// The most of the main thread's stack that is used, however high its resource limit.
const MAIN_STACK: u64 = 8 << 20;

static BUDGET: AtomicUsize = AtomicUsize::new(Settings::DEFAULT.budget);

/// The key whose destructor ends a thread's stack.
static KEY: AtomicU32 = AtomicU32::new(0);

/// What the port keeps for each thread. It starts as all zero bytes.
pub struct Thread {
    /// glibc puts thread-local storage right above a new thread's stack, which is just where the
    /// first segment's header belongs. There it also outlives the thread's destructors.
    header: UnsafeCell<Header>,
    pub cache: Cache,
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

/// Reads the environment and makes the key, once. A shared library may start a thread before the
/// program itself starts.
fn prepare_process() {
    static mut ONCE: libc::pthread_once_t = libc::PTHREAD_ONCE_INIT;
    extern "C" fn prepare() {
        next::resolve();
        memory::follow_stack_protection();
        // SAFETY: these are plain calls of the C library, and nothing has called unchecked code
        // with less stack than this.
        unsafe {
            stacklet::set_large_stack(LARGE_STACK).expect("the size is in range");
            let failure = libc::pthread_key_create(KEY.as_ptr(), Some(end_thread));
            assert!(failure == 0, "no thread-specific key is left");
            let budget = libc::getenv(c"STACKLET_BUDGET".as_ptr());
            if !budget.is_null() {
                BUDGET.store(parse_budget(CStr::from_ptr(budget)), Relaxed);
            }
        }
    }
    // SAFETY: only `pthread_once` touches the flag.
    unsafe { libc::pthread_once(&raw mut ONCE, prepare) };
}

fn parse_budget(text: &CStr) -> usize {
    let bytes = text.to_str().ok().and_then(|text| {
        [('M', 1 << 20), ('G', 1 << 30)]
            .into_iter()
            .find_map(|(suffix, unit)| {
                let count: usize = text.strip_suffix(suffix)?.parse().ok()?;
                count.checked_mul(unit).filter(|&bytes| bytes != 0)
            })
    });
    bytes.unwrap_or_else(|| {
        sys::die(format_args!(
            "STACKLET_BUDGET is {text:?}; give a size such as 64M or 4G"
        ))
    })
}

/// # Safety
///
/// As for [`hosted::start`].
unsafe fn start_stack(base: usize, header: *mut Header) {
    let mut settings = Settings::DEFAULT;
    settings.min_segment = 256 << 10;
    settings.max_segment = 8 << 20;
    settings.extra_reserve = RESERVE;
    settings.budget = BUDGET.load(Relaxed);
    // SAFETY: the settings are in range, and the caller vouches for the rest.
    sys::without_signals(|| unsafe { hosted::start(base, header, &settings) });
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

// Starts the main thread's stack before the program's constructors. The header goes in this frame,
// which never ends, and the seventh argument is passed on below it.
global_asm!(
    stacklet::asm_macros!(),
    "stacklet_function __wrap___libc_start_main",
    "stacklet_frame",
    "sub rsp, {header} + 8",
    "push [rbp + 16]",
    ".irp register, rdi, rsi, rdx, rcx, r8, r9",
    r"push \register",
    ".endr",
    "lea rdi, [rbp - {header}]",
    "call {start_main}",
    ".irp register, r9, r8, rcx, rdx, rsi, rdi",
    r"pop \register",
    ".endr",
    "call __real___libc_start_main@PLT",
    "ud2",
    "stacklet_end __wrap___libc_start_main",
    header = const size_of::<Header>(),
    start_main = sym start_main,
);

unsafe extern "C" fn start_main(header: *mut Header) {
    prepare_process();
    let mut limit = MaybeUninit::<libc::rlimit>::zeroed();
    // SAFETY: the stack reaches this far, since the arguments and the environment that lie above
    // `header` take at most a quarter of the limit, or 128 KiB.
    unsafe {
        libc::getrlimit(libc::RLIMIT_STACK, limit.as_mut_ptr());
        let bytes = limit.assume_init().rlim_cur.min(MAIN_STACK) as usize;
        let usable = (bytes / 2).min(bytes.saturating_sub(128 << 10));
        start_stack(header as usize - usable, header);
    }
}

type Routine = unsafe extern "C" fn(*mut c_void) -> *mut c_void;
type Create =
    unsafe extern "C" fn(*mut pthread_t, *const pthread_attr_t, Routine, *mut c_void) -> c_int;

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
}

unsafe extern "C" {
    /// Returns 0 if the attributes have a mask.
    fn pthread_attr_getsigmask_np(attributes: *const pthread_attr_t, mask: *mut sigset_t) -> c_int;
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

unsafe extern "C" fn create(
    thread: *mut pthread_t,
    attributes: *const pthread_attr_t,
    routine: Routine,
    argument: *mut c_void,
) -> c_int {
    prepare_process();
    // SAFETY: the arguments are the caller's, and `start` belongs to the thread once that exists.
    unsafe {
        let start = libc::malloc(size_of::<Start>());
        if start.is_null() {
            return libc::EAGAIN;
        }
        let our_mask = block_signals();
        let mut mask = our_mask;
        if !attributes.is_null() && pthread_attr_getsigmask_np(attributes, &mut mask) != 0 {
            mask = our_mask;
        }
        let task = Task { routine, argument };
        start.cast::<Start>().write(Start { task, mask });
        let failure = next::PTHREAD_CREATE.get::<Create>()(thread, attributes, run_thread, start);
        set_mask(&our_mask);
        if failure != 0 {
            libc::free(start);
        }
        failure
    }
}

// gcc has the program's own calls renamed whenever it links with -fsplit-stack.
global_asm!(
    stacklet::asm_macros!(),
    ".irp name, pthread_create, __wrap_pthread_create",
    r"stacklet_function \name",
    "jmp {}",
    r"stacklet_end \name",
    ".endr",
    sym create,
);

/// glibc's own does not go through `pthread_create`. Its `thrd_join` takes the low half of the
/// thread's result, which is where a C11 routine returns its `int`.
#[unsafe(no_mangle)]
unsafe extern "C" fn thrd_create(thread: *mut pthread_t, run: Routine, data: *mut c_void) -> c_int {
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
        if libc::pthread_getattr_np(libc::pthread_self(), attributes.as_mut_ptr()) == 0 {
            libc::pthread_attr_getstack(attributes.as_ptr(), &mut base, &mut bytes);
            libc::pthread_attr_destroy(attributes.as_mut_ptr());
        }
        if (base as usize..base as usize + bytes).contains(&(header as usize)) {
            start_stack(base as usize, header);
        }
        let Start { task, mask } = start.read();
        libc::free(start.cast());
        set_mask(&mask);
        task
    }
}
