//! Signal handlers that are checked code.
//!
//! Every handler is installed behind `__stacklet_signal`, with all signals blocked. So the kernel
//! puts one signal frame at most into a reserve. `__stacklet_signal` then moves to a branch (see
//! [`stacklet::hosted`]), and only there sets the mask that the program asked for.
//!
//! | The signal interrupts | The handler starts on |
//! |---|---|
//! | one of the thread's segments | a new branch |
//! | the same, with a `sigaltstack` | that stack, as a branch: programs look for their frames there |
//! | a foreign stack | that stack, or the `sigaltstack`, and does not grow |

use core::arch::{asm, global_asm};
use core::ffi::c_int;
use core::sync::atomic::{AtomicI32, AtomicU64, AtomicUsize, Ordering::SeqCst};

use libc::{SA_NODEFER, SA_SIGINFO, SIG_DFL, SIG_IGN, sighandler_t, stack_t, ucontext_t};
use stacklet::hosted::{self, __private as branches, __private::BranchHeader};

use crate::next::{self, replace};
use crate::{Linux, sizes, sys};

/// The room on a new branch.
const BRANCH_ROOM: usize = 1 << 20;
/// What the service of a request needs. A `sigaltstack` with less left cannot be a branch.
const SERVICE_BYTES: usize = 8 << 10;
/// What is left free above a handler, for our calls after it. Coroutine libraries have a handler on a
/// `sigaltstack` save its place and return, and later jump back into its frame, which must be intact.
const GAP: usize = 512;
const RED_ZONE: usize = 128;

/// The program's `sigaltstack`, if the signal came on it. The kernel takes a thread that has left
/// that stack to be done with it, and would put the next signal's frame over this one's. So it is
/// disabled from when the handler leaves it until the branch is gone.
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
    "sub rsp, {header_bytes}",
    "mov rdi, rsp",
    "mov rsi, rdx",
    "call {enter}",
    "mov [rbp - 32], rax",
    "test rax, rax",
    "cmovnz rsp, rax",
    "mov edi, [rbp - 8]",
    "mov rsi, [rbp - 24]",
    "call {unblock}",
    "mov edi, [rbp - 8]",
    "mov rsi, [rbp - 16]",
    "mov rdx, [rbp - 24]",
    "sub rsp, {gap}",
    "call rax",
    ".globl __stacklet_signal_return",
    "__stacklet_signal_return:",
    "add rsp, {gap}",
    "call {block}",
    "lea rsp, [rbp - 32 - {header_bytes}]",
    "mov rdi, [rbp - 32]",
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
    "lea rsp, [rbp - 32 - {header_bytes}]",
    "mov rdi, [rbp - 32]",
    "call {leave}",
    "mov rdi, [rbp - 16]",
    "call {set_mask}",
    "mov rdi, [rbp - 8]",
    "call _Unwind_Resume@PLT",
    "ud2",
    "stacklet_end __stacklet_signal",
    header_bytes = const size_of::<BranchHeader<AlternateStack>>(),
    gap = const GAP,
    enter = sym enter,
    unblock = sym unblock,
    block = sym block,
    set_mask = sym set_mask,
    leave = sym leave,
);

unsafe extern "C" {
    safe static __stacklet_signal: u8;
}

fn lies_on<T>(place: &T, stack: &stack_t) -> bool {
    (core::ptr::from_ref(place) as usize).wrapping_sub(stack.ss_sp as usize) < stack.ss_size
}

fn alternate_stack(context: &ucontext_t) -> AlternateStack {
    Some(context.uc_stack).filter(|stack| lies_on(context, stack))
}

/// Signals must be blocked.
fn set_alternate_stack(stack: stack_t) {
    // SAFETY: the stack is disabled, or is the one that the program set. The kernel refuses while
    // rsp is on the old one, so that is 0 for the call, which does not use it.
    unsafe {
        asm!(
            "xchg rsp, {sp}",
            "syscall",
            "mov rsp, {sp}",
            sp = inout(reg) 0usize => _,
            inout("rax") libc::SYS_sigaltstack => _,
            in("rdi") &raw const stack,
            in("rsi") 0,
            out("rcx") _,
            out("r11") _,
        );
    }
}

fn disable_alternate_stack() {
    set_alternate_stack(stack_t {
        ss_sp: core::ptr::null_mut(),
        ss_flags: libc::SS_DISABLE,
        ss_size: 0,
    });
}

/// Hears that the thread is about to get a segment, with signals blocked.
pub fn before_growth() {
    if branches::is_on_borrowed_branch() {
        disable_alternate_stack();
    }
}

/// Gives the program its `sigaltstack` back, once the branch is gone.
pub fn restore(alternate: AlternateStack) {
    if let Some(stack) = alternate {
        set_alternate_stack(stack);
    }
}

/// Returns the stack pointer of the handler's branch, or 0 if it is to stay where it is.
extern "C" fn enter(header: *mut BranchHeader<AlternateStack>, context: &ucontext_t) -> usize {
    let interrupted = context.uc_mcontext.gregs[libc::REG_RSP as usize] as usize;
    if !hosted::ensure_limit() || !branches::is_on_stack(interrupted) {
        return 0;
    }
    let alternate = alternate_stack(context);
    let mut lowest_live = header as usize;
    if let Some(stack) = alternate {
        lowest_live = interrupted - RED_ZONE;
        let base = stack.ss_sp as usize;
        if let Some(spare) = (header as usize).checked_sub(base + SERVICE_BYTES) {
            let reserve = SERVICE_BYTES + spare / 2;
            // SAFETY: the thread is started, signals are blocked, and `header` is on that stack.
            return unsafe {
                branches::borrow_branch(base, header, reserve, lowest_live, alternate)
            };
        }
    }
    let bytes = sizes::reserve() + BRANCH_ROOM;
    // SAFETY: the thread is started, signals are blocked, and our caller moves to the branch.
    unsafe { hosted::enter_branch::<Linux, AlternateStack>(bytes, lowest_live, alternate) }
        .unwrap_or_else(|| {
            // Aborting must not come back here.
            // SAFETY: the default action is valid for any signal.
            unsafe { signal(libc::SIGABRT, SIG_DFL) };
            sys::die(format_args!("no memory is left for a signal handler"))
        })
}

/// Sets the mask that the handler is to run with, and returns the handler.
extern "C" fn unblock(number: c_int, context: &mut ucontext_t) -> usize {
    if alternate_stack(context).is_some_and(|stack| !lies_on(&number, &stack)) {
        disable_alternate_stack();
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

extern "C" fn leave(branch_sp: usize) {
    if branch_sp != 0 {
        // SAFETY: our caller has stepped off the branch that `enter` made, with signals blocked.
        restore(unsafe { branches::leave_branch_at::<Linux, AlternateStack>(branch_sp) });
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

replace!("sigaction": "jmp {}"; sym sigaction);
replace!("signal,bsd_signal,ssignal": "jmp {}"; sym signal);
replace!("sysv_signal,__sysv_signal": "jmp {}"; sym sysv_signal);
replace!("sigset": "jmp {}"; sym sigset);
replace!("siginterrupt": "jmp {}"; sym siginterrupt);

unsafe extern "C" fn sigaction(
    number: c_int,
    new: *const libc::sigaction,
    old: *mut libc::sigaction,
) -> c_int {
    // SAFETY: the pointers are the caller's. They may be the same.
    let (real, mut new) = (next::sigaction(), unsafe { new.as_ref().copied() });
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

unsafe extern "C" fn signal(number: c_int, handler: sighandler_t) -> sighandler_t {
    let restarts = INTERRUPTING.load(SeqCst) & bit(number) == 0;
    // SAFETY: the handler is the caller's.
    unsafe { install(number, handler, if restarts { libc::SA_RESTART } else { 0 }) }
}

/// What `signal` stands for in strict ISO C.
unsafe extern "C" fn sysv_signal(number: c_int, handler: sighandler_t) -> sighandler_t {
    // SAFETY: the handler is the caller's.
    unsafe { install(number, handler, libc::SA_RESETHAND | SA_NODEFER) }
}

/// System V's `signal`, which also blocks or unblocks the signal.
unsafe extern "C" fn sigset(number: c_int, handler: sighandler_t) -> sighandler_t {
    const SIG_HOLD: sighandler_t = 2;
    let mut action = blank_action();
    // SAFETY: it reads the action into valid memory, and the handler is the caller's.
    unsafe {
        if sigaction(number, core::ptr::null(), &mut action) != 0 {
            return libc::SIG_ERR;
        }
        let mask = sys::exchange_mask(u64::MAX);
        let is_held = handler == SIG_HOLD;
        let failed = !is_held && install(number, handler, 0) == libc::SIG_ERR;
        sys::exchange_mask(match (failed, is_held) {
            (true, _) => mask,
            (_, true) => mask | bit(number),
            (_, false) => mask & !bit(number),
        });
        match (failed, mask & bit(number)) {
            (true, _) => libc::SIG_ERR,
            (_, 0) => action.sa_sigaction,
            _ => SIG_HOLD,
        }
    }
}

/// Replaced because it tells later calls of `signal` what to do.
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
