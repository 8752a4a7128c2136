//! Sorts the bytes from the serial port. `kernel/src/machine/console.rs` has the format.

use std::io::{self, Write};

use serde_json::{Map, Value};

use super::cpu;
use super::qemu::Stage;
use crate::symbols::Symbols;
use crate::trace::Recording;

const ESCAPE: u8 = 0xff;
const GREETING: &[u8] = b"\xffstacklet\n";
const OUTPUT: u8 = b'o';
const ERROR: u8 = b'e';

/// The most of the firmware's last words that is kept for an error message.
const FIRMWARE_BYTES: usize = 2048;

/// Passes on the program's output as it comes, and keeps what the kernel tells the command.
pub struct Transcript<'a> {
    pub status: Option<u8>,
    pub stats: Map<String, Value>,
    pub recording: Recording,
    pub symbols: Symbols<'a>,
    /// What to do at the greeting, until it has come.
    on_start: Option<Box<dyn FnOnce() + 'a>>,
    before_start: Vec<u8>,
    channel: u8,
    after_escape: bool,
    /// Bytes of `channel` that have not been passed on.
    pending: Vec<u8>,
    /// The start of a record, whose end has not come.
    record: Vec<u8>,
    /// How many records of the kernel's last report have come.
    reported: usize,
}

impl<'a> Transcript<'a> {
    pub fn new(symbols: Symbols<'a>, on_start: impl FnOnce() + 'a) -> Self {
        Self {
            symbols,
            recording: Recording::default(),
            status: None,
            stats: Map::new(),
            on_start: Some(Box::new(on_start)),
            before_start: Vec::new(),
            channel: OUTPUT,
            after_escape: false,
            pending: Vec::new(),
            record: Vec::new(),
            reported: 0,
        }
    }

    pub fn has_started(&self) -> bool {
        self.on_start.is_none()
    }

    /// What the firmware and the bootloader printed, if the kernel never started.
    pub fn firmware_text(&self) -> String {
        let last = &self.before_start[self.before_start.len().saturating_sub(FIRMWARE_BYTES)..];
        let text = String::from_utf8_lossy(last).replace(|c: char| c.is_control() && c != '\n', "");
        text.lines().map(|line| format!("{line}\n")).collect()
    }

    pub fn feed(&mut self, bytes: &[u8]) -> io::Result<Stage> {
        for &byte in bytes {
            if !self.has_started() {
                self.await_greeting(byte);
                continue;
            }
            match (std::mem::take(&mut self.after_escape), byte) {
                (false, ESCAPE) => self.after_escape = true,
                (false, _) | (true, ESCAPE) => self.pending.push(byte),
                (true, channel) => {
                    self.deliver()?;
                    self.channel = channel;
                }
            }
        }
        self.deliver()?;
        Ok(match self.reported {
            0 if self.has_started() => Stage::Running,
            0 => Stage::Booting,
            records => Stage::Reporting(records),
        })
    }

    fn await_greeting(&mut self, byte: u8) {
        self.before_start.push(byte);
        if self.before_start.ends_with(GREETING)
            && let Some(on_start) = self.on_start.take()
        {
            self.before_start.clear();
            on_start();
        }
    }

    fn deliver(&mut self) -> io::Result<()> {
        let bytes = std::mem::take(&mut self.pending);
        match self.channel {
            OUTPUT => {
                let mut stdout = io::stdout().lock();
                stdout.write_all(&bytes)?;
                stdout.flush()
            }
            ERROR => io::stderr().write_all(&bytes),
            _ => {
                for piece in bytes.split_inclusive(|&byte| byte == b'\n') {
                    self.record.extend(piece);
                    if piece.ends_with(b"\n") {
                        let record = std::mem::take(&mut self.record);
                        self.take_record(String::from_utf8_lossy(&record).trim_end())?;
                    }
                }
                Ok(())
            }
        }
    }

    fn take_record(&mut self, record: &str) -> io::Result<()> {
        let (word, rest) = record.split_once(' ').unwrap_or((record, ""));
        // Only threads' names and backtraces are also sent while the program runs.
        let is_last = matches!(word, "stopping" | "trace" | "stat" | "exit");
        if self.reported > 0 || is_last && !rest.starts_with("name ") {
            self.reported += 1;
        }
        match (word, rest) {
            ("invalid", address) => {
                let address = u64::from_str_radix(address, 16).unwrap_or_default();
                let cause = cpu::explain_invalid(self.symbols.image, address);
                io::stderr().write_all(cause.unwrap_or_default().as_bytes())?;
            }
            ("exit", status) => self.status = status.parse().ok(),
            ("frame", frame) => io::stderr().write_all(self.symbols.describe(frame).as_bytes())?,
            ("trace", record) => _ = self.recording.take(record),
            ("stat", figure) => {
                if let Some((name, value)) = figure.split_once(' ') {
                    self.stats
                        .insert(name.to_owned(), value.parse::<u64>().ok().into());
                }
            }
            // A newer kernel may say more.
            _ => {}
        }
        Ok(())
    }
}
