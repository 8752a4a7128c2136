//! Linux's futex, on which `std` builds all its locks, channels and parking.
//!
//! A thread that waits for a word puts a node from its own frame into the list of that word's
//! bucket. It compares the word while it holds the bucket's lock, so no wake can slip in between.
//!
//! A thread that was abandoned would leave its node behind. So only programs with `std` have the
//! futex, as they never abandon one.

use crate::errno::{EAGAIN, EINVAL, ENOSYS, ETIMEDOUT};
use crate::lock::Lock;
use crate::time::{Clock, Time};
use core::ffi::c_int;
use core::ptr;
use core::sync::atomic::{AtomicU32, Ordering::SeqCst};
use intrusive_collections::{LinkedList, LinkedListLink, UnsafeRef, intrusive_adapter};
use stacklet_kernel::sync::raw::RawCondvar;
use stacklet_kernel::time::Instant;

const WAIT: c_int = 0;
const WAKE: c_int = 1;
const WAIT_BITSET: c_int = 9;
const WAKE_BITSET: c_int = 10;
/// There is one address space, so every futex is private.
const PRIVATE: c_int = 128;
const CLOCK_REALTIME: c_int = 256;

struct Waiter {
    /// Linked until the waiter is woken.
    link: LinkedListLink,
    word: *const AtomicU32,
    /// A wake is for this waiter if it shares one of these.
    bits: u32,
    woken: RawCondvar,
}

// SAFETY: other threads reach a waiter only under its bucket's lock.
unsafe impl Send for Waiter {}
// SAFETY: as above.
unsafe impl Sync for Waiter {}

intrusive_adapter!(Waiters = UnsafeRef<Waiter>: Waiter { link => LinkedListLink });

type Bucket = Lock<LinkedList<Waiters>>;

const BUCKET_BITS: u32 = 10;
static BUCKETS: [Bucket; 1 << BUCKET_BITS] =
    [const { Lock::new(LinkedList::new(Waiters::NEW)) }; _];

fn bucket(word: *const AtomicU32) -> &'static Bucket {
    // Words lie at the same offset in blocks of one size, so their low bits alone would not spread.
    &BUCKETS[word.addr().wrapping_mul(0x9e37_79b9_7f4a_7c15) >> (usize::BITS - BUCKET_BITS)]
}

#[inline(always)]
pub unsafe fn futex(
    word: *const AtomicU32,
    operation: c_int,
    value: u32,
    time: *const Time,
    bits: u32,
) -> Result<usize, c_int> {
    let command = operation & !(PRIVATE | CLOCK_REALTIME);
    let bits = if command < WAIT_BITSET { !0 } else { bits };
    match command {
        _ if bits == 0 || !word.is_aligned() => Err(EINVAL),
        WAIT | WAIT_BITSET => {
            let deadline = time.as_ref().map(|time| deadline(time, operation));
            wait(&*word, value, bits, deadline.transpose()?).map(|()| 0)
        }
        // Linux wakes one waiter even if it is told to wake none.
        WAKE | WAKE_BITSET => Ok(wake(word, (value as i32).max(1) as usize, bits)),
        _ => Err(ENOSYS),
    }
}

/// `WAIT` is given an interval, and `WAIT_BITSET` a moment.
#[inline(never)]
fn deadline(time: &Time, operation: c_int) -> Result<Instant, c_int> {
    match (operation & WAIT_BITSET, operation & CLOCK_REALTIME) {
        (0, _) => Ok(Instant::now() + time.interval()?),
        (_, 0) => Clock::SinceBoot.instant(time),
        _ => Clock::Calendar.instant(time),
    }
}

#[inline(always)]
fn wait(word: &AtomicU32, expected: u32, bits: u32, end: Option<Instant>) -> Result<(), c_int> {
    let waiter = Waiter {
        link: LinkedListLink::new(),
        word,
        bits,
        woken: RawCondvar::new(),
    };
    let mut waiters = bucket(word).lock();
    if word.load(SeqCst) != expected {
        return Err(EAGAIN);
    }
    // SAFETY: the waiter is out of the list again before this frame ends.
    waiters.push_back(unsafe { UnsafeRef::from_raw(&waiter) });
    if waiters.wait_until(&waiter.woken, end, |_| !waiter.link.is_linked()) {
        return Ok(());
    }
    // SAFETY: it is still in this list.
    unsafe { waiters.cursor_mut_from_ptr(&waiter) }.remove();
    Err(ETIMEDOUT)
}

/// Returns how many it woke. `RwLock` trusts that figure: with 0 it goes on to wake its readers.
/// The word is never read, as it may have been freed by now.
#[inline(never)]
fn wake(word: *const AtomicU32, most: usize, bits: u32) -> usize {
    let mut waiters = bucket(word).lock();
    let mut cursor = waiters.front_mut();
    let mut count = 0;
    while let Some(waiter) = cursor.get().filter(|_| count < most) {
        if ptr::eq(waiter.word, word) && waiter.bits & bits != 0 {
            // The waiter cannot leave before it has the lock again, so its node stays until then.
            waiter.woken.notify_one();
            cursor.remove();
            count += 1;
        } else {
            cursor.move_next();
        }
    }
    count
}
