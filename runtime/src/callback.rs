//! Hands a closure to assembly, which knows only a function's address and a word to pass to it.

use core::mem::{ManuallyDrop, MaybeUninit};

/// What the assembly calls: first with the word that came with it, and then with up to three of its
/// own. `()` stands for a word that it does not pass, and `O` is what it gets back.
pub type Callback<A = (), B = (), C = (), O = ()> =
    unsafe extern "C-unwind" fn(*mut (), A, B, C) -> O;

/// A closure, and the place for its result.
type State<F, R> = (ManuallyDrop<F>, MaybeUninit<R>);

/// Runs the closure at `data`. Of its two results, the first is left there and the second goes to
/// the assembly.
unsafe extern "C-unwind" fn shim<F, A, B, C, R, O>(data: *mut (), a: A, b: B, c: C) -> O
where
    F: FnOnce(A, B, C) -> (R, O),
{
    let state = data.cast::<State<F, R>>();
    // SAFETY: `data` is the state that `lend` made, and this runs once. No reference to the state
    // is held while the closure runs, and a result of `()` writes nothing.
    unsafe {
        let (result, answer) = ManuallyDrop::into_inner((&raw const (*state).0).read())(a, b, c);
        (&raw mut (*state).1).write(MaybeUninit::new(result));
        answer
    }
}

#[inline(always)]
fn lend<F, A, B, C, R, O, T>(
    state: &mut State<F, R>,
    routine: impl FnOnce(*mut (), Callback<A, B, C, O>) -> T,
) -> T
where
    F: FnOnce(A, B, C) -> (R, O),
{
    routine(core::ptr::from_mut(state).cast(), shim::<F, A, B, C, R, O>)
}

/// Has `routine` call `f`, and returns `f`'s result.
///
/// # Safety
///
/// Before it returns, `routine` calls its callback exactly once, with its data.
#[inline(always)]
pub unsafe fn call_back<A, B, C, R>(
    f: impl FnOnce(A, B, C) -> R,
    routine: impl FnOnce(*mut (), Callback<A, B, C>),
) -> R {
    let f = move |a, b, c| (f(a, b, c), ());
    let mut state = (ManuallyDrop::new(f), MaybeUninit::uninit());
    lend(&mut state, routine);
    // SAFETY: the shim has run, and has written the result.
    unsafe { state.1.assume_init() }
}

/// Has `routine` call `f`, whose result goes to the assembly. `f` is moved off the caller's stack
/// before it runs, and nothing is written there afterwards, so `f` may let the caller go on or end.
///
/// # Safety
///
/// `routine` calls its callback at most once, with its data, while the caller's frame is intact.
#[inline(always)]
pub unsafe fn hand_over<A, B, C, O, T>(
    f: impl FnOnce(A, B, C) -> O,
    routine: impl FnOnce(*mut (), Callback<A, B, C, O>) -> T,
) -> T {
    let f = move |a, b, c| ((), f(a, b, c));
    lend(&mut (ManuallyDrop::new(f), MaybeUninit::uninit()), routine)
}

/// Declares assembly routines that a panic of their callback may unwind through. Where panics abort
/// they are plain `extern "C"`, or rustc would put a landing pad behind each call.
#[doc(hidden)]
#[macro_export]
macro_rules! routines_that_call_back {
    ($($declarations:tt)*) => {
        #[cfg(panic = "unwind")]
        #[allow(improper_ctypes, reason = "`()` stands for a word that is not passed")]
        unsafe extern "C-unwind" { $($declarations)* }
        #[cfg(not(panic = "unwind"))]
        #[allow(improper_ctypes, reason = "`()` stands for a word that is not passed")]
        unsafe extern "C" { $($declarations)* }
    };
}
