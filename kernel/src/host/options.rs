//! The options of this run.
//!
//! The command sends strings that each end in a zero byte: options as `name=number`, then `--`,
//! then the program's arguments.

use alloc::vec::Vec;
use core::cell::UnsafeCell;
use core::ffi::CStr;

use stacklet::{Settings, SettingsError};

use super::fw_cfg;
use crate::cpu::MAX_CPUS;
use crate::{fatal, stack};

struct Options {
    arguments: &'static [u8],
    cpu_count: usize,
    boot_time: u64,
    stress: bool,
}

struct Loaded(UnsafeCell<Options>);

// SAFETY: only `load` writes it, before there is another CPU or a thread.
unsafe impl Sync for Loaded {}

static OPTIONS: Loaded = Loaded(UnsafeCell::new(Options {
    arguments: &[],
    cpu_count: 1,
    boot_time: 0,
    stress: false,
}));

pub(crate) fn load() {
    // SAFETY: see `Loaded`. Nothing below reads the options through `get`.
    let options = unsafe { &mut *OPTIONS.0.get() };
    options.cpu_count = fw_cfg::cpu_count().clamp(1, MAX_CPUS);
    if let Err(error) = options.parse(read_file()) {
        fatal::refuse(format_args!("invalid stack settings: {error}"));
    }
    fw_cfg::open_input();
}

fn read_file() -> &'static [u8] {
    let mut file: Vec<u8> = alloc::vec![0; fw_cfg::find(fw_cfg::OPTIONS).unwrap_or(0)];
    fw_cfg::read(&mut file);
    file.leak()
}

impl Options {
    fn parse(&mut self, mut file: &'static [u8]) -> Result<(), SettingsError> {
        let mut settings = Settings::DEFAULT;
        while let Ok(option) = CStr::from_bytes_until_nul(file) {
            file = &file[option.count_bytes() + 1..];
            let Some((name, value)) = name_and_number(option.to_bytes()) else {
                break;
            };
            match name {
                b"stress" => self.stress = value != 0,
                b"boot-time" => self.boot_time = value as u64,
                b"trace-events" => super::trace::start(value),
                b"first-segment" => settings.first_segment = value,
                b"min-segment" => settings.min_segment = value,
                b"max-segment" => settings.max_segment = value,
                b"extra-reserve" => settings.extra_reserve = value,
                b"budget" => settings.budget = value,
                b"check-only" => settings.check_only = value != 0,
                // SAFETY: whoever gives the option vouches for the program's unchecked code.
                b"large-stack" => unsafe { stacklet::set_large_stack(value)? },
                // SAFETY: as above.
                b"argument-bytes" => unsafe { stacklet::set_argument_bytes(value)? },
                // A newer command may know more.
                _ => {}
            }
        }
        self.arguments = file;
        stack::set_defaults(settings)
    }
}

fn name_and_number(option: &[u8]) -> Option<(&[u8], usize)> {
    let (name, digits) = option.split_at(option.iter().position(|&byte| byte == b'=')?);
    Some((name, str::from_utf8(&digits[1..]).ok()?.parse().ok()?))
}

fn get() -> &'static Options {
    // SAFETY: see `Loaded`.
    unsafe { &*OPTIONS.0.get() }
}

pub(crate) fn arguments() -> impl Iterator<Item = &'static CStr> + Clone {
    let strings = get().arguments.split_inclusive(|&byte| byte == 0);
    strings.filter_map(|string| CStr::from_bytes_with_nul(string).ok())
}

pub(crate) fn cpu_count() -> usize {
    get().cpu_count
}

/// Nanoseconds from 1970 to boot.
pub(crate) fn boot_time() -> u64 {
    get().boot_time
}

pub(crate) fn is_stressed() -> bool {
    get().stress
}
