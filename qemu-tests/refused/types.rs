//! What safe Rust must not be able to write. `tests/types.rs` checks that the compiler refuses each
//! line that ends in a comment, with those words, and no other line.
#![no_std]
#![allow(dead_code, unused)]

extern crate alloc;

use alloc::rc::Rc;
use alloc::string::String;
use core::cell::Cell;

use stacklet::stackmap::{Patch, Point, Record, StackMaps, Values};
use stacklet::walk::{Frame, UnwindTable, Walk};
use stacklet::{Stack, Tcb};
use stacklet_kernel::debug::{self, World};
use stacklet_kernel::sync::mpsc::{self, Receiver, SendError, Sender};
use stacklet_kernel::sync::raw::{RawCondvar, RawMutex};
use stacklet_kernel::sync::{Condvar, Mutex, MutexGuard};
use stacklet_kernel::thread::{self, Builder, JoinHandle, Thread};
use stacklet_kernel::{interrupt, stack};

fn send<T: Send>() {}
fn sync<T: Sync>() {}
fn both<T: Send + Sync>() {}

type Local = Rc<()>;
type Unshared = Cell<u8>;

fn what_may_cross_threads() {
    both::<(Thread, Builder, Condvar, RawMutex, RawCondvar)>();
    both::<(Mutex<Unshared>, Sender<Unshared>, JoinHandle<Unshared>)>();
    both::<(Point, UnwindTable, Record<'static>, StackMaps<'static>)>();
    send::<Receiver<Unshared>>();
    sync::<JoinHandle<Local>>();
}

fn values_that_stay_on_their_thread() {
    send::<Mutex<Local>>(); // cannot be sent
    sync::<Mutex<Local>>(); // cannot be sent
    send::<Sender<Local>>(); // cannot be sent
    sync::<Sender<Local>>(); // cannot be sent
    send::<Receiver<Local>>(); // cannot be sent
    send::<SendError<Local>>(); // cannot be sent
    send::<JoinHandle<Local>>(); // cannot be sent
    sync::<Receiver<u8>>(); // cannot be shared
    send::<MutexGuard<'static, u8>>(); // cannot be sent
    sync::<MutexGuard<'static, Unshared>>(); // cannot be shared
}

fn views_of_a_stack_that_stay_on_their_thread() {
    send::<World>(); // cannot be sent
    sync::<World>(); // cannot be shared
    send::<Walk<'static>>(); // cannot be
    sync::<Walk<'static>>(); // cannot be shared
    send::<Frame<'static>>(); // cannot be shared
    sync::<Frame<'static>>(); // cannot be shared
    send::<Values<'static>>(); // cannot be shared
    sync::<Values<'static>>(); // cannot be shared
    send::<Patch<'static>>(); // cannot be sent
    send::<Stack>(); // cannot be sent
    sync::<Stack>(); // cannot be shared
    send::<Tcb>(); // cannot be sent
    sync::<Tcb>(); // cannot be shared
}

fn closure_that_stays(local: Local) {
    thread::spawn(move || drop(local)); // cannot be sent
}
fn built_closure_that_stays(local: Local) {
    Builder::new().spawn(move || drop(local)); // cannot be sent
}
fn results_that_stay() {
    thread::spawn(Local::default); // cannot be sent
    Builder::new().spawn(Local::default); // cannot be sent
}

// What only gives values out may give them shorter lives.
fn receiver<'a>(it: Receiver<&'static str>) -> Receiver<&'a str> {
    it
}
fn handle<'a>(it: JoinHandle<&'static str>) -> JoinHandle<&'a str> {
    it
}

// What takes values in may not, and nothing may make a life longer.
fn shorter_sender<'a>(it: Sender<&'static str>) -> Sender<&'a str> {
    it // lifetime may not live long enough
}
fn shorter_mutex<'a, 'm>(it: &'m Mutex<&'static str>) -> &'m Mutex<&'a str> {
    it // lifetime may not live long enough
}
fn shorter_guard<'a, 'm>(it: MutexGuard<'m, &'static str>) -> MutexGuard<'m, &'a str> {
    it // lifetime may not live long enough
}
fn shorter_tcb<'a, 't>(it: &'t Tcb<Cell<&'static str>>) -> &'t Tcb<Cell<&'a str>> {
    it // lifetime may not live long enough
}
fn longer_receiver<'a>(it: Receiver<&'a str>) -> Receiver<&'static str> {
    it // lifetime may not live long enough
}
fn longer_handle<'a>(it: JoinHandle<&'a str>) -> JoinHandle<&'static str> {
    it // lifetime may not live long enough
}
fn longer_guard<'a>(it: MutexGuard<'a, u8>) -> MutexGuard<'static, u8> {
    it // lifetime may not live long enough
}
fn longer_walk<'a>(it: Walk<'a>) -> Walk<'static> {
    it // lifetime may not live long enough
}
fn longer_frame<'a>(it: Frame<'a>) -> Frame<'static> {
    it // lifetime may not live long enough
}
fn longer_values<'a>(it: Values<'a>) -> Values<'static> {
    it // lifetime may not live long enough
}
fn longer_record<'a>(it: Record<'a>) -> Record<'static> {
    it // lifetime may not live long enough
}
fn longer_name(it: &Thread) -> Option<&'static str> {
    it.name() // lifetime may not live long enough
}

// What a closure is lent stays in it.
fn escaping_buffer() {
    stack::with_buffer(1, 0u8, |buffer| buffer); // lifetime may not live long enough
}
fn escaping_walk() {
    debug::walk(|walk| walk); // lifetime may not live long enough
}
fn escaping_frame() {
    debug::walk(|mut walk| walk.next()); // lifetime may not live long enough
}
fn escaping_world() {
    debug::stop_world(|world| world); // lifetime may not live long enough
}
fn escaping_stopped_walk(thread: &'static Thread) {
    debug::stop_world(|world| world.walk(thread)); // lifetime may not live long enough
}

// No thread or handler is lent a frame of another, which could be abandoned under it.
fn lending_to_a_thread(text: String) {
    thread::spawn(|| text.len()); // may outlive the current function
}
fn lending_to_a_handler(text: String) {
    interrupt::set_handler(Some(|_| drop(text.len()))); // mismatched types
}

// A destructor must not meet a value whose referent has gone before it.
struct Reader<'a>(&'a str);

impl Drop for Reader<'_> {
    fn drop(&mut self) {}
}

fn message_dropped_with_its_receiver() {
    let (sender, receiver) = mpsc::channel();
    let text = String::new();
    sender.send(Reader(&text)); // does not live long enough
    drop(sender);
}
fn data_dropped_with_its_mutex() {
    let mutex;
    let text = String::new();
    mutex = Mutex::new(Reader(&text)); // does not live long enough
}
fn guard_dropped_after_its_mutex() {
    let guard;
    let mutex = Mutex::new(());
    guard = mutex.lock(); // does not live long enough
}

// A buffer is never dropped.
fn buffer_of_owners() {
    stack::with_buffer(1, String::new(), |_| ()); // `String: Copy` is not satisfied
}
