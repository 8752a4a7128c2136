//! Unbounded channels with many senders and one receiver.
//!
//! A message is boxed by its sender and linked in on the system stack, so a sender that is abandoned
//! leaves the channel whole. Its `Sender` is never dropped, though, so the channel stays connected.

use alloc::boxed::Box;
use alloc::sync::Arc;
use core::cell::Cell;
use core::fmt;
use core::marker::PhantomData;
use core::ptr::NonNull;
use core::time::Duration;

use crate::api::time::Instant;
use crate::records::list::{Link, List};
use crate::records::task::{Reason, WaitQueue};
use crate::sched::wait::{self, Waits};

#[repr(C)]
struct Message<T> {
    link: Link,
    value: T,
}

struct State {
    messages: List<Link>,
    senders: usize,
    has_receiver: bool,
}

struct Channel<T> {
    state: core::cell::UnsafeCell<State>,
    receiver: WaitQueue,
    values: PhantomData<T>,
}

// SAFETY: the state is reached only under the kernel's lock, and values only move between threads.
unsafe impl<T: Send> Sync for Channel<T> {}

impl<T> Channel<T> {
    fn state<'a>(&'a self, _lock: &'a mut Waits) -> &'a mut State {
        // SAFETY: the lock is borrowed for as long.
        unsafe { &mut *self.state.get() }
    }
}

/// Makes a channel.
pub fn channel<T>() -> (Sender<T>, Receiver<T>) {
    let state = State {
        messages: List::new(),
        senders: 1,
        has_receiver: true,
    };
    let channel = Arc::new(Channel {
        state: state.into(),
        receiver: WaitQueue::new(),
        values: PhantomData,
    });
    let sender = Sender(channel.clone(), PhantomData);
    (sender, Receiver(channel, PhantomData))
}

/// The sending end of a [`channel`].
pub struct Sender<T>(Arc<Channel<T>>, Invariant<T>);

/// Without this a `Sender<&'static str>` would pass for a `Sender<&'a str>`, and its receiver would
/// get a `&'static str` that dangles.
type Invariant<T> = PhantomData<fn(T) -> T>;

impl<T> Sender<T> {
    /// Sends `value` without blocking, or gives it back if the receiver is gone.
    pub fn send(&self, value: T) -> Result<(), SendError<T>> {
        let link = Link::new();
        let message = Box::into_raw(Box::new(Message { link, value }));
        let is_sent = wait::with_lock(|waits| {
            let state = self.0.state(waits);
            let has_receiver = state.has_receiver;
            if has_receiver {
                // SAFETY: the message is new, and only the receiver frees it.
                unsafe { state.messages.push_back(&(*message).link) };
                waits.wake_one(&self.0.receiver);
            }
            has_receiver
        });
        if is_sent {
            return Ok(());
        }
        // SAFETY: the box is still ours.
        Err(SendError(unsafe { Box::from_raw(message) }.value))
    }
}

impl<T> Clone for Sender<T> {
    fn clone(&self) -> Self {
        wait::with_lock(|waits| self.0.state(waits).senders += 1);
        Self(self.0.clone(), PhantomData)
    }
}

impl<T> Drop for Sender<T> {
    fn drop(&mut self) {
        wait::with_lock(|waits| {
            self.0.state(waits).senders -= 1;
            if self.0.state(waits).senders == 0 {
                waits.wake_one(&self.0.receiver);
            }
        });
    }
}

/// The receiving end of a [`channel`]. As an iterator, it ends when all senders are gone.
pub struct Receiver<T>(Arc<Channel<T>>, PhantomData<Cell<()>>);

impl<T> Receiver<T> {
    /// Blocks until a value comes, or all senders are gone.
    #[inline]
    pub fn recv(&self) -> Result<T, RecvError> {
        self.recv_until(None).map_err(|_| RecvError)
    }

    /// Like [`recv`](Self::recv), but gives up after `timeout`, with [`TryRecvError::Empty`].
    pub fn recv_timeout(&self, timeout: Duration) -> Result<T, TryRecvError> {
        self.recv_until(Some(Instant::now() + timeout))
    }

    /// Takes a value if one is there.
    pub fn try_recv(&self) -> Result<T, TryRecvError> {
        let link = wait::with_lock(|waits| {
            let state = self.0.state(waits);
            state
                .messages
                .pop_front()
                .map(NonNull::from)
                .ok_or(match state.senders {
                    0 => TryRecvError::Disconnected,
                    _ => TryRecvError::Empty,
                })
        })?;
        // SAFETY: the link starts a message that `send` boxed.
        Ok(unsafe { Box::from_raw(link.addr().get() as *mut Message<T>) }.value)
    }

    #[inline]
    fn recv_until(&self, deadline: Option<Instant>) -> Result<T, TryRecvError> {
        let channel = &*self.0;
        channel
            .receiver
            .wait_if(Reason::Channel, deadline.map(|it| it.0), move |waits, _| {
                let state = channel.state(waits);
                state.messages.is_empty() && state.senders != 0
            });
        self.try_recv()
    }
}

impl<T> Iterator for Receiver<T> {
    type Item = T;

    fn next(&mut self) -> Option<T> {
        self.recv().ok()
    }
}

impl<T> Drop for Receiver<T> {
    fn drop(&mut self) {
        wait::with_lock(|waits| self.0.state(waits).has_receiver = false);
        while self.try_recv().is_ok() {}
    }
}

/// The receiver is gone. This holds the value that was not sent.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct SendError<T>(pub T);

/// All senders are gone, and no value is left.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct RecvError;

/// Why no value was received.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum TryRecvError {
    /// None has come yet.
    Empty,
    /// See [`RecvError`].
    Disconnected,
}

impl<T> fmt::Debug for SendError<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("SendError").finish_non_exhaustive()
    }
}

impl<T> fmt::Display for SendError<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("the channel's receiver is gone")
    }
}

impl fmt::Display for RecvError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("the channel's senders are gone")
    }
}

impl fmt::Display for TryRecvError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Empty => f.write_str("the channel is empty"),
            Self::Disconnected => RecvError.fmt(f),
        }
    }
}

impl<T> core::error::Error for SendError<T> {}
impl core::error::Error for RecvError {}
impl core::error::Error for TryRecvError {}
