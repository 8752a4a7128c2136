//! Signal handlers that are checked code.
//!
//! Every handler is installed behind `__stacklet_signal`, with all signals blocked. So the kernel
//! puts one signal frame at most into a reserve. `__stacklet_signal` then moves to a branch (see
//! [`stacklet::hosted`]), and only there sets the mask that the program asked for.

use core::arch::global_asm;
use core::ffi::c_int;
use core::sync::atomic::{AtomicI32, AtomicU64, AtomicUsize, Ordering::SeqCst};

use libc::{SA_NODEFER, SA_SIGINFO, SIG_DFL, SIG_IGN, sighandler_t, stack_t, ucontext_t};
use stacklet::hosted;

use crate::{LARGE_STACK, Linux, RESERVE, next, sys};

/// Enough that a handler can be unchecked code, or call it, without growing.
const BRANCH: usize = RESERVE + LARGE_STACK + (128 << 10);
const RED_ZONE: usize = 128;

/// The program's `sigaltstack`, if the signal came on it. The kernel takes a thread that has left
/// that stack to be done with it, so it is disabled while the branch lives.
pub type AlternateStack = Option<stack_t>;

/// What the program asked for.
struct Action {
    handler: AtomicUsize,
    mask: AtomicU64,
    flags: AtomicI32,
}

static ACTIONS: [Action; 65] = [const {
    Action {
        handler: AtomicUsize::new(0),
        mask: AtomicU64::new(0),
        flags: AtomicI32::new(0),
    }
}; 65];

/// The signals for which `siginterrupt` has turned restarting off.
static INTERRUPTING: AtomicU64 = AtomicU64::new(0);

global_asm!(
    stacklet::asm_macros!(),
    "stacklet_function __stacklet_signal",
    ".cfi_personality 0x1b, __stacklet_personality",
    "stacklet_frame",
    ".irp register, rdi, rsi, rdx, rax",
    r"push \register",
    ".endr",
    "mov rdi, rsp",
    "mov rsi, rdx",
    "call {enter}",
    "mov rsp, rax",
    "mov edi, [rbp - 8]",
    "mov rsi, [rbp - 24]",
    "call {unblock}",
    "mov edi, [rbp - 8]",
    "mov rsi, [rbp - 16]",
    "mov rdx, [rbp - 24]",
    "call rax",
    ".globl __stacklet_signal_return",
    "__stacklet_signal_return:",
    "call {block}",
    "lea rsp, [rbp - 32]",
    "call {leave}",
    ".cfi_remember_state",
    "stacklet_leave",
    "ret",
    ".cfi_restore_state",
    // An exception that leaves the handler lands here, in rax. No `sigreturn` will set the mask.
    ".globl __stacklet_signal_pad",
    "__stacklet_signal_pad:",
    "mov [rbp - 8], rax",
    "call {block}",
    "mov [rbp - 16], rax",
    "lea rsp, [rbp - 32]",
    "call {leave}",
    "mov rdi, [rbp - 16]",
    "call {set_mask}",
    "mov rdi, [rbp - 8]",
    "call _Unwind_Resume@PLT",
    "ud2",
    "stacklet_end __stacklet_signal",
    enter = sym enter,
    unblock = sym unblock,
    block = sym block,
    set_mask = sym set_mask,
    leave = sym leave,
);

unsafe extern "C" {
    safe static __stacklet_signal: u8;
}

fn alternate_stack(context: &ucontext_t) -> AlternateStack {
    let stack = context.uc_stack;
    let offset = (&raw const *context as usize).wrapping_sub(stack.ss_sp as usize);
    (offset < stack.ss_size).then_some(stack)
}

fn set_alternate_stack(stack: stack_t) {
    // SAFETY: the stack is disabled, or is the one that the program set.
    unsafe { sys::call(libc::SYS_sigaltstack, [&raw const stack as usize, 0]) };
}

/// Gives the program its `sigaltstack` back, once the branch is gone.
pub fn restore(alternate: AlternateStack) {
    if let Some(stack) = alternate {
        set_alternate_stack(stack);
    }
}

/// Returns the stack pointer for the handler. A thread without segments stays at `sp`.
extern "C" fn enter(sp: usize, context: &ucontext_t) -> usize {
    if !hosted::ensure_limit() {
        return sp;
    }
    let alternate = alternate_stack(context);
    let lowest_live = match alternate {
        Some(_) => context.uc_mcontext.gregs[libc::REG_RSP as usize] as usize - RED_ZONE,
        None => sp,
    };
    // SAFETY: the thread is started, signals are blocked, and our caller moves to the branch.
    unsafe { hosted::enter_branch::<Linux, AlternateStack>(BRANCH, lowest_live, alternate) }
        .unwrap_or_else(|| {
            // Aborting must not come back here.
            // SAFETY: the default action is valid for any signal.
            unsafe { signal(libc::SIGABRT, SIG_DFL) };
            sys::die(format_args!("no memory is left for a signal handler"))
        })
}

/// Sets the mask that the handler is to run with, and returns the handler.
extern "C" fn unblock(number: c_int, context: &mut ucontext_t) -> usize {
    if let Some(stack) = alternate_stack(context).filter(|_| hosted::ensure_limit()) {
        let ss_flags = libc::SS_DISABLE;
        set_alternate_stack(stack_t { ss_flags, ..stack });
    }
    let action = &ACTIONS[number as usize];
    let handler = action.handler.load(SeqCst);
    let mut mask = *bits(&mut context.uc_sigmask) | action.mask.load(SeqCst);
    if action.flags.load(SeqCst) & SA_NODEFER == 0 {
        mask |= bit(number);
    }
    sys::exchange_mask(mask);
    handler
}

extern "C" fn block() -> u64 {
    sys::exchange_mask(u64::MAX)
}

extern "C" fn set_mask(mask: u64) {
    sys::exchange_mask(mask);
}

extern "C" fn leave() {
    if hosted::ensure_limit() {
        // SAFETY: our caller has stepped off the branch that `enter` made, with signals blocked.
        restore(unsafe { hosted::leave_branch::<Linux, AlternateStack>() });
    }
}

/// The part of a set that the kernel knows.
fn bits(set: &mut libc::sigset_t) -> &mut u64 {
    // SAFETY: a set is an array of such words.
    unsafe { &mut *core::ptr::from_mut(set).cast() }
}

fn bit(number: c_int) -> u64 {
    1u64.wrapping_shl((number as u32).wrapping_sub(1))
}

fn blank_action() -> libc::sigaction {
    // SAFETY: all zero bytes is the default action.
    unsafe { core::mem::zeroed() }
}

#[unsafe(no_mangle)]
unsafe extern "C" fn sigaction(
    number: c_int,
    new: *const libc::sigaction,
    old: *mut libc::sigaction,
) -> c_int {
    type Sigaction =
        unsafe extern "C" fn(c_int, Option<&libc::sigaction>, *mut libc::sigaction) -> c_int;
    // SAFETY: that is its type, and the pointers are the caller's. They may be the same.
    let (real, mut new) = unsafe { (next::SIGACTION.get::<Sigaction>(), new.as_ref().copied()) };
    let Some(action) = ACTIONS.get(number as usize) else {
        // SAFETY: it only reports the bad number.
        return unsafe { real(number, new.as_ref(), old) };
    };
    let ours = &raw const __stacklet_signal as usize;
    let handler = action.handler.load(SeqCst);
    let (mask, flags) = (action.mask.load(SeqCst), action.flags.load(SeqCst));

    // A program can learn our address from a function that we do not replace, and hand it back.
    let needs_branch = |handler| ![SIG_DFL, SIG_IGN, ours].contains(&handler);
    if let Some(new) = new.as_mut().filter(|new| needs_branch(new.sa_sigaction)) {
        let mask = core::mem::replace(bits(&mut new.sa_mask), u64::MAX);
        action.mask.store(mask, SeqCst);
        action.flags.store(new.sa_flags, SeqCst);
        action.handler.store(new.sa_sigaction, SeqCst);
        new.sa_sigaction = ours;
        new.sa_flags |= SA_SIGINFO;
    }
    // SAFETY: `old` is the caller's, and is filled in if the call succeeds.
    unsafe {
        let failure = real(number, new.as_ref(), old);
        if let (0, Some(old)) = (failure, old.as_mut())
            && old.sa_sigaction == ours
        {
            old.sa_sigaction = handler;
            old.sa_flags &= flags | !SA_SIGINFO;
            *bits(&mut old.sa_mask) = mask;
        }
        failure
    }
}

/// # Safety
///
/// `handler` is a handler, `SIG_DFL` or `SIG_IGN`.
unsafe fn install(number: c_int, handler: sighandler_t, flags: c_int) -> sighandler_t {
    let mut action = blank_action();
    (action.sa_sigaction, action.sa_flags) = (handler, flags);
    let action = &raw mut action;
    // SAFETY: the action is valid, and `sigaction` reads it before it writes it.
    unsafe {
        if handler == libc::SIG_ERR {
            *libc::__errno_location() = libc::EINVAL;
        } else if sigaction(number, action, action) == 0 {
            return (*action).sa_sigaction;
        }
    }
    libc::SIG_ERR
}

#[unsafe(no_mangle)]
unsafe extern "C" fn signal(number: c_int, handler: sighandler_t) -> sighandler_t {
    let restarts = INTERRUPTING.load(SeqCst) & bit(number) == 0;
    // SAFETY: the handler is the caller's.
    unsafe { install(number, handler, if restarts { libc::SA_RESTART } else { 0 }) }
}

/// What `signal` stands for in strict ISO C.
#[unsafe(no_mangle)]
unsafe extern "C" fn __sysv_signal(number: c_int, handler: sighandler_t) -> sighandler_t {
    // SAFETY: the handler is the caller's.
    unsafe { install(number, handler, libc::SA_RESETHAND | SA_NODEFER) }
}

/// Replaced because it tells later calls of `signal` what to do.
#[unsafe(no_mangle)]
extern "C" fn siginterrupt(number: c_int, interrupts: c_int) -> c_int {
    let mut action = blank_action();
    // SAFETY: it reads the action into valid memory.
    if unsafe { sigaction(number, core::ptr::null(), &mut action) } != 0 {
        return -1;
    }
    if interrupts != 0 {
        INTERRUPTING.fetch_or(bit(number), SeqCst);
        action.sa_flags &= !libc::SA_RESTART;
    } else {
        INTERRUPTING.fetch_and(!bit(number), SeqCst);
        action.sa_flags |= libc::SA_RESTART;
    }
    // SAFETY: the handler is the one that was installed.
    unsafe { sigaction(number, &action, core::ptr::null_mut()) }
}
