//! An inline cache and its invalidation, as in a virtual machine.
//!
//! `sum_prices` stands for optimised code. Its call to a method is a patch point: the first call
//! looks the method up and patches itself to go straight there. That is right only until the method
//! is redefined. Then the function is invalidated, and an activation that was suspended in it
//! finishes in slower code, which takes its variables from a stack map.
//!
//!     stacklet run examples/inline_cache.rs

#![no_std]
#![no_main]

use core::hint::black_box;
use core::sync::atomic::{AtomicU64, Ordering::Relaxed};

use stacklet_kernel::debug::stackmap::{Patch, Point, Values};
use stacklet_kernel::debug::{self, patchpoint, stackmap};
use stacklet_kernel::sync::Mutex;
use stacklet_kernel::sync::mpsc::{Receiver, Sender, channel};
use stacklet_kernel::{println, thread};

stacklet_kernel::main!(main);

const METHOD_CALL: u64 = 1;
const AFTER_PAUSE: u64 = 2;

const ITEMS: u64 = 1000;
const PAUSE_AT: u64 = 600;

type Method = extern "C" fn(u64) -> u64;

extern "C" fn full_price(item: u64) -> u64 {
    10 * item
}

extern "C" fn sale_price(item: u64) -> u64 {
    7 * item
}

/// The method table, which is slow to consult.
static PRICE: Mutex<Method> = Mutex::new(full_price);
static LOOKUPS: AtomicU64 = AtomicU64::new(0);

fn look_up() -> Method {
    LOOKUPS.fetch_add(1, Relaxed);
    *PRICE.lock().unwrap()
}

/// The optimiser may have made several copies of one point.
fn points(id: u64) -> impl Iterator<Item = Point> {
    debug::points().filter(move |point| point.id() == id)
}

/// What the cache calls while it is empty.
extern "C" fn miss(item: u64) -> u64 {
    let method = look_up();
    for point in points(METHOD_CALL) {
        // SAFETY: a method has the signature of `miss`.
        unsafe { debug::patch(point, Patch::Call(method as *const ())) }.unwrap();
    }
    println!("item {item} missed the cache, which now calls the method directly");
    method(item)
}

/// Tells the main thread that the worker has paused, and waits for its word to go on.
struct Pause(Sender<()>, Receiver<()>);

extern "C" fn sum_prices(items: u64, pause: &Pause) -> u64 {
    let mut sum = 0;
    for item in 0..items {
        if item == PAUSE_AT {
            pause.0.send(()).unwrap();
            pause.1.recv().unwrap();
            // SAFETY: it only leaves a record.
            unsafe { stackmap!(id: AFTER_PAUSE, shadow: 5, live: [item, items, sum]) };
        }
        // SAFETY: the target takes and returns what is given here.
        sum += unsafe { patchpoint!(id: METHOD_CALL, bytes: 13, call: miss(item)) };
    }
    sum
}

/// The rest of `sum_prices`, assuming nothing.
extern "C" fn sum_prices_slowly(values: &Values<'_>) -> u64 {
    let [item, items, sum] = [0, 1, 2].map(|index| values.read(index).unwrap());
    println!("the fallback takes over at item {item} of {items}, with the sum {sum}");
    sum + (item..items).map(|item| look_up()(item)).sum::<u64>()
}

fn main() {
    let ((has_paused, until_paused), (go_on, until_told)) = (channel(), channel());
    let worker = thread::spawn(|| {
        // Called through an opaque pointer, so that this code assumes nothing about the result.
        let optimised = black_box(sum_prices as extern "C" fn(_, &Pause) -> _);
        optimised(ITEMS, &Pause(has_paused, until_told))
    });

    until_paused.recv().unwrap();
    println!("{PAUSE_AT} calls needed {} lookup", LOOKUPS.load(Relaxed));
    *PRICE.lock().unwrap() = sale_price;
    for point in points(AFTER_PAUSE) {
        // SAFETY: the fallback does what remains, and the one caller takes any result.
        unsafe { debug::patch(point, Patch::Invalidate(sum_prices_slowly)) }.unwrap();
    }
    println!("the method is redefined, and the function invalidated");
    go_on.send(()).unwrap();

    let sum = worker.join().unwrap();
    let (before, after) = (0..PAUSE_AT, PAUSE_AT..ITEMS);
    assert_eq!(sum, 10 * before.sum::<u64>() + 7 * after.sum::<u64>());
    println!("the sum is {sum}, after {} lookups", LOOKUPS.load(Relaxed));
}
