//! The record behind `--trace` and `--report`. Everything here runs on the system stack.
//!
//! It has a fixed size. Each event draws a *rank*, as by tossing a coin until it shows tails, and
//! whenever the record is full the lowest rank goes. What is left is an even sample of the whole run,
//! and each event in it makes sense alone. Split sites are counted apart, so their counts are exact.

use alloc::vec::Vec;
use core::fmt;
use core::sync::atomic::{AtomicBool, Ordering::Relaxed};

use spin::mutex::SpinMutex;
use stacklet::{Event, Overflow};

use crate::machine::host::{self, record};
use crate::machine::{MAX_CPUS, clock};
use crate::records::cpu;
use crate::records::task::Task;

const SITES: usize = 2048;
/// How far the table of sites is searched for a place.
const PROBES: usize = 32;
const MAX_NAMES: usize = 10_000;
const MAX_NAME_BYTES: usize = 200;
/// Overflows go only when there are 2^this of them for each other event that is kept.
const OVERFLOW_BONUS: u8 = 24;

static IS_ON: AtomicBool = AtomicBool::new(false);
static TRACE: SpinMutex<Trace> = SpinMutex::new(Trace {
    entries: Vec::new(),
    seen: 0,
    lowest_rank: 0,
    sites: Vec::new(),
    names: 0,
    running: [None; MAX_CPUS],
});

struct Trace {
    entries: Vec<Entry>,
    seen: u64,
    lowest_rank: u8,
    /// An open hash table of addresses and their splits. The first place takes all that find none.
    sites: Vec<(usize, u64)>,
    names: usize,
    /// For each CPU, its thread and since when.
    running: [Option<(u64, u64)>; MAX_CPUS],
}

#[derive(Clone, Copy, Default)]
struct Entry {
    kind: u8,
    rank: u8,
    cpu: u8,
    segments: u32,
    time: u64,
    thread: u64,
    depth: usize,
    pc: usize,
    /// A size in bytes, or for a run its start.
    value: u64,
}

// The kinds, as the command reads them.
const SPLIT: u8 = b's';
const RETURN: u8 = b'r';
const ALLOCATE: u8 = b'a';
const RELEASE: u8 = b'f';
const ALLOCA: u8 = b'b';
const OVERFLOW: u8 = b'o';
const RUN: u8 = b'x';
const END: u8 = b'e';

/// Sets aside room for `events`, and starts recording. For boot only.
pub(crate) fn start(events: usize) {
    let mut trace = TRACE.lock();
    if trace.entries.try_reserve_exact(events).is_err()
        || trace.sites.try_reserve_exact(SITES).is_err()
    {
        host::refuse(format_args!(
            "too little memory for the trace: raise --mem or lower --trace-events"
        ));
    }
    trace.sites.resize(SITES, (0, 0));
    IS_ON.store(true, Relaxed);
}

#[inline]
pub(crate) fn is_on() -> bool {
    IS_ON.load(Relaxed)
}

#[cold]
pub(crate) fn stack_event(task: &Task, event: Event) {
    let (kind, site, value) = match event {
        Event::Split { site, frame } => (SPLIT, site, frame),
        Event::Return { site } => (RETURN, site, 0),
        Event::Alloca { site, bytes } => (ALLOCA, site, bytes),
        Event::Allocate { bytes } => (ALLOCATE, Default::default(), bytes),
        Event::Release { bytes } => (RELEASE, Default::default(), bytes),
        _ => return,
    };
    add(task, kind, site, value);
}

pub(crate) fn overflow(task: &Task, overflow: &Overflow) {
    if is_on() {
        add(task, OVERFLOW, overflow.site, overflow.requested);
    }
}

#[inline]
pub(crate) fn end(task: &Task) {
    if is_on() {
        add(task, END, Default::default(), 0);
    }
}

#[cold]
fn add(task: &Task, kind: u8, site: stacklet::Site, value: usize) {
    // An event without a site may come while the chain of segments is being freed.
    let (depth, segments) = if site.pc == 0 {
        (0, 0)
    } else {
        task.tcb.stack.extent(site.sp)
    };
    let mut trace = TRACE.lock();
    if kind == SPLIT {
        trace.count_split(site.pc);
    }
    trace.offer(Entry {
        kind,
        rank: 0,
        cpu: cpu::current().index() as u8,
        segments: segments as u32,
        time: clock::now(),
        thread: task.id,
        depth,
        pc: site.pc,
        value: value as u64,
    });
}

/// This CPU now runs `next`.
#[inline]
pub(crate) fn switch(next: Option<&Task>) {
    #[cold]
    fn record_switch(next: Option<&Task>) {
        TRACE
            .lock()
            .switch(cpu::current().index(), next.map(|task| task.id));
    }
    if is_on() {
        record_switch(next);
    }
}

/// Tells the command a new thread's name.
#[inline]
pub(crate) fn spawn(task: &Task) {
    if is_on()
        && let Some(name) = &task.name
    {
        let mut trace = TRACE.lock();
        trace.names += 1;
        if trace.names <= MAX_NAMES {
            let name = &name[..name.floor_char_boundary(MAX_NAME_BYTES)];
            record(format_args!(
                "trace name {:x} {}",
                task.id,
                Hex(name.as_bytes())
            ));
        }
    }
}

struct Hex<'a>(&'a [u8]);

impl fmt::Display for Hex<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.iter().try_for_each(|byte| write!(f, "{byte:02x}"))
    }
}

/// Sends the record to the command, with the low halves of code addresses. The other CPUs have
/// stopped.
pub(super) fn send() {
    if !is_on() {
        return;
    }
    // A time-out often strikes the lock's holder, whose newest entry may then be half written.
    let was_struck = TRACE.is_locked();
    // SAFETY: the holder will never go on, and the lists never move or outgrow their room.
    unsafe { TRACE.force_unlock() };
    let mut trace = TRACE.lock();
    if was_struck {
        trace.entries.pop();
    }
    (0..MAX_CPUS).for_each(|cpu| trace.switch(cpu, None));
    for entry in &trace.entries {
        let Entry {
            cpu,
            segments,
            time,
            thread,
            depth,
            pc,
            value,
            ..
        } = *entry;
        let (kind, pc) = (char::from(entry.kind), pc as u32);
        record(format_args!(
            "trace {kind} {time:x} {cpu:x} {thread:x} {depth:x} {segments:x} {pc:x} {value:x}"
        ));
    }
    for &(pc, splits) in trace.sites.iter().filter(|site| site.1 != 0) {
        record(format_args!("trace site {:x} {splits:x}", pc as u32));
    }
    record(format_args!("trace seen {:x}", trace.seen));
}

/// Scatters a number's bits.
fn mix(number: u64) -> u64 {
    const ODD: u64 = 0x9e37_79b9_7f4a_7c15;
    let mixed = number.wrapping_mul(ODD);
    let mixed = (mixed ^ mixed >> 32).wrapping_mul(ODD);
    mixed ^ mixed >> 32
}

impl Trace {
    fn offer(&mut self, mut entry: Entry) {
        self.seen += 1;
        entry.rank = mix(self.seen).trailing_zeros() as u8;
        if entry.kind == OVERFLOW {
            entry.rank += OVERFLOW_BONUS;
        }
        while entry.rank >= self.lowest_rank {
            if self.entries.len() < self.entries.capacity() {
                return self.entries.push(entry);
            }
            self.lowest_rank += 1;
            let lowest = self.lowest_rank;
            self.entries.retain(|kept| kept.rank >= lowest);
        }
    }

    fn switch(&mut self, cpu: usize, next: Option<u64>) {
        let next = next.map(|thread| (thread, clock::now()));
        if let Some((thread, value)) = core::mem::replace(&mut self.running[cpu], next) {
            let time = next.map_or_else(clock::now, |(_, now)| now);
            self.offer(Entry {
                kind: RUN,
                cpu: cpu as u8,
                time,
                thread,
                value,
                ..Entry::default()
            });
        }
    }

    fn count_split(&mut self, pc: usize) {
        let home = mix(pc as u64) as usize;
        let places = (0..PROBES).map(|probe| home.wrapping_add(probe) % (SITES - 1) + 1);
        let mut free_or_own = places.filter(|&place| [0, pc].contains(&self.sites[place].0));
        let (place, pc) = free_or_own.next().map_or((0, 0), |place| (place, pc));
        self.sites[place] = (pc, self.sites[place].1 + 1);
    }
}
