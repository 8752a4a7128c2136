//! `--trace` and `--report`: what the kernel recorded, as files. `kernel/src/tools/trace.rs` makes the
//! records that this reads.

mod chrome;
mod report;

use std::collections::BTreeMap;
use std::path::PathBuf;

use anyhow::Result;

use crate::output;
use crate::symbols::{Source, Symbols};

/// The kernel sends only the low half of a code address.
const IMAGE_HALF: u64 = 0xffff_ffff_0000_0000;

#[derive(clap::Args)]
#[command(next_help_heading = "Tracing")]
#[group(id = "tracing")]
pub struct Options {
    /// Record splits, allocations, switches and overflows as Chrome trace-event JSON, for Perfetto
    #[arg(long, value_name = "FILE")]
    trace: Option<PathBuf>,
    /// Write one HTML page: each thread's stack over time, and the hottest split sites
    #[arg(long, value_name = "FILE")]
    report: Option<PathBuf>,
    /// The most events to keep. Of a longer run, an even sample is kept
    #[arg(long, value_name = "N", default_value_t = 20_000, value_parser = clap::value_parser!(u64).range(16..))]
    trace_events: u64,
}

impl Options {
    pub fn files(&self) -> impl Iterator<Item = &PathBuf> {
        self.trace.iter().chain(&self.report)
    }

    /// How many events the kernel is to keep, if any.
    pub fn events(&self) -> Option<u64> {
        self.files().next().map(|_| self.trace_events)
    }

    pub fn write(&self, recording: &Recording, program: &str, symbols: &Symbols<'_>) -> Result<()> {
        let Some(first) = self.files().next() else {
            return Ok(());
        };
        if recording.seen.is_none() {
            eprintln!(
                "stacklet: {} was not written: the kernel stopped before it had sent its trace",
                first.display()
            );
            return Ok(());
        }
        if let Some(path) = &self.trace {
            output::write(path, chrome::render(recording, symbols))?;
        }
        if let Some(path) = &self.report {
            output::write(path, report::render(recording, program, symbols))?;
        }
        Ok(())
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Kind {
    Split,
    Return,
    Allocate,
    Release,
    Alloca,
    Overflow,
    /// A thread's turn on a CPU, which began at `value` and ended at `time`.
    Run,
    End,
}

struct Event {
    kind: Kind,
    /// Nanoseconds since boot.
    time: u64,
    cpu: u64,
    thread: u64,
    depth: u64,
    segments: u64,
    pc: u64,
    value: u64,
}

impl Event {
    /// Whether `depth` and `segments` say anything.
    fn measures_stack(&self) -> bool {
        !matches!(self.kind, Kind::Allocate | Kind::Release | Kind::Run)
    }

    fn start(&self) -> u64 {
        if self.kind == Kind::Run {
            self.value
        } else {
            self.time
        }
    }
}

#[derive(Default)]
pub struct Recording {
    events: Vec<Event>,
    names: BTreeMap<u64, String>,
    /// The splits at each address. They are all counted, also those that `events` lacks.
    sites: BTreeMap<u64, u64>,
    /// How many events there were. It comes last.
    seen: Option<u64>,
}

impl Recording {
    /// Takes in one record. One that is not understood is passed over.
    pub fn take(&mut self, record: &str) -> Option<()> {
        let (word, rest) = record.split_once(' ')?;
        let number = |text: &str| u64::from_str_radix(text, 16).ok();
        if word == "name" {
            let (thread, digits) = rest.split_once(' ').unwrap_or((rest, ""));
            let byte = |at| Some(number(digits.get(at..at + 2)?)? as u8);
            let bytes: Vec<u8> = (0..digits.len())
                .step_by(2)
                .map(byte)
                .collect::<Option<_>>()?;
            self.names.insert(
                number(thread)?,
                String::from_utf8_lossy(&bytes).into_owned(),
            );
            return Some(());
        }
        let numbers: Vec<u64> = rest.split(' ').map(number).collect::<Option<_>>()?;
        match (word, &numbers[..]) {
            ("seen", &[seen]) => self.seen = Some(seen),
            ("site", &[pc, splits]) => _ = self.sites.insert(pc, splits),
            (kind, &[time, cpu, thread, depth, segments, pc, value]) => {
                let kind = match kind {
                    "s" => Kind::Split,
                    "r" => Kind::Return,
                    "a" => Kind::Allocate,
                    "f" => Kind::Release,
                    "b" => Kind::Alloca,
                    "o" => Kind::Overflow,
                    "x" => Kind::Run,
                    "e" => Kind::End,
                    _ => return None,
                };
                self.events.push(Event {
                    kind,
                    time,
                    cpu,
                    thread,
                    depth,
                    segments,
                    pc,
                    value,
                });
            }
            _ => return None,
        }
        Some(())
    }

    fn dropped(&self) -> u64 {
        self.seen
            .unwrap_or(0)
            .saturating_sub(self.events.len() as u64)
    }

    fn thread_name(&self, thread: u64) -> String {
        match self.names.get(&thread) {
            Some(name) => name.clone(),
            None if thread == 0 => "handlers".to_owned(),
            None => format!("thread {thread}"),
        }
    }
}

/// The function and the `file:line` of a recorded return address.
fn place(symbols: &Symbols<'_>, pc: u64) -> (String, String) {
    if pc == 0 {
        return ("(other sites)".to_owned(), String::new());
    }
    let address = IMAGE_HALF | pc;
    let Some(Source {
        function,
        file,
        line,
    }) = symbols.locate(address - 1).pop()
    else {
        return (format!("{address:#x}"), String::new());
    };
    let file = file
        .map(|file| crate::symbols::shorten(&file))
        .unwrap_or_default();
    let line = line.map(|line| format!(":{line}")).unwrap_or_default();
    (
        function.unwrap_or_else(|| format!("{address:#x}")),
        file + &line,
    )
}
