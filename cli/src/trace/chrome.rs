//! Chrome's trace-event JSON, which Perfetto opens.
//!
//! Threads are one process, with their events and a counter each. CPUs are another, with a slice for
//! each turn of a thread.

use std::collections::{BTreeSet, HashMap};

use serde_json::{Value, json};

use super::{Event, Kind, Recording, place};
use crate::symbols::Symbols;

const THREADS: u64 = 1;
const CPUS: u64 = 2;
/// Perfetto takes a `tid` to mean one thread in all processes, and 0 to mean none.
const FIRST_CPU_TID: u64 = 1 << 30;
const HANDLERS_TID: u64 = FIRST_CPU_TID - 1;

fn microseconds(nanoseconds: u64) -> f64 {
    nanoseconds as f64 / 1000.0
}

fn tid(thread: u64) -> u64 {
    if thread == 0 { HANDLERS_TID } else { thread }
}

pub(super) fn render(recording: &Recording, symbols: &Symbols<'_>) -> String {
    let mut events = names(recording);
    let mut places = HashMap::new();
    let mut in_order: Vec<&Event> = recording.events.iter().collect();
    in_order.sort_by_key(|event| event.start());

    for event in in_order {
        let Event {
            thread,
            cpu,
            depth,
            segments,
            value,
            ..
        } = *event;
        let ts = microseconds(event.start());
        let name = match event.kind {
            Kind::Split => "split",
            Kind::Return => "return",
            Kind::Allocate => "allocate",
            Kind::Release => "release",
            Kind::Alloca => "alloca",
            Kind::Overflow => "overflow",
            Kind::End => "end",
            Kind::Run => {
                events.push(json!({
                    "name": recording.thread_name(thread), "cat": "switch", "ph": "X", "ts": ts,
                    "dur": microseconds(event.time.saturating_sub(value)),
                    "pid": CPUS, "tid": FIRST_CPU_TID + cpu, "args": { "thread": thread },
                }));
                continue;
            }
        };
        let mut args = json!({ "cpu": cpu });
        if !matches!(event.kind, Kind::Return | Kind::End) {
            args["bytes"] = value.into();
        }
        if event.pc != 0 {
            let (function, source) = places
                .entry(event.pc)
                .or_insert_with(|| place(symbols, event.pc));
            args["function"] = function.as_str().into();
            args["source"] = source.as_str().into();
        }
        events.push(json!({
            "name": name, "cat": "stack", "ph": "i", "s": "t", "ts": ts,
            "pid": THREADS, "tid": tid(thread), "args": args,
        }));
        if event.measures_stack() {
            events.push(json!({
                "name": format!("stack of thread {thread}"), "ph": "C", "ts": ts,
                "pid": THREADS, "tid": tid(thread), "args": { "depth": depth, "segments": segments },
            }));
        }
    }

    let counts = json!({ "events": recording.events.len(), "dropped": recording.dropped() });
    let lines: Vec<String> = events.iter().map(Value::to_string).collect();
    format!(
        "{{\"otherData\":{counts},\"traceEvents\":[\n{}\n]}}\n",
        lines.join(",\n")
    )
}

/// The events that name the tracks.
fn names(recording: &Recording) -> Vec<Value> {
    let name = |what: &str, pid: u64, tid: u64, name: String| json!({ "name": what, "ph": "M", "ts": 0, "pid": pid, "tid": tid, "args": { "name": name } });
    let threads: BTreeSet<u64> = recording.events.iter().map(|event| event.thread).collect();
    let cpus: BTreeSet<u64> = recording.events.iter().map(|event| event.cpu).collect();

    let mut names = vec![
        name("process_name", THREADS, 1, "Threads".to_owned()),
        name("process_name", CPUS, FIRST_CPU_TID, "CPUs".to_owned()),
    ];
    for thread in threads {
        names.push(name(
            "thread_name",
            THREADS,
            tid(thread),
            recording.thread_name(thread),
        ));
    }
    for cpu in cpus {
        names.push(name(
            "thread_name",
            CPUS,
            FIRST_CPU_TID + cpu,
            format!("CPU {cpu}"),
        ));
    }
    names
}
