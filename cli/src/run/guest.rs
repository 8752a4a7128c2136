//! The options that the kernel reads at boot. `kernel/src/machine/options.rs` has the format.

use std::os::unix::ffi::OsStrExt;
use std::time::SystemTime;

use super::Args;
use crate::build::UNCHECKED_STACK;
use crate::size;

/// The defaults for all threads. The kernel judges them, as it does a program's own.
#[derive(clap::Args)]
#[command(next_help_heading = "Stacks")]
pub struct Stacks {
    /// Room for frames in a thread's first segment [default: 272]
    #[arg(long, value_name = "SIZE", value_parser = size::bytes)]
    first_segment: Option<u64>,
    /// The smallest segment to allocate [default: 2K]
    #[arg(long, value_name = "SIZE", value_parser = size::bytes)]
    min_segment: Option<u64>,
    /// Where segments stop getting larger [default: 1M]
    #[arg(long, value_name = "SIZE", value_parser = size::bytes)]
    max_segment: Option<u64>,
    /// Added to each segment's reserve [default: 0]
    #[arg(long, value_name = "SIZE", value_parser = size::bytes)]
    extra_reserve: Option<u64>,
    /// The most stack that one thread may have [default: 1G]
    #[arg(long, value_name = "SIZE", value_parser = size::bytes)]
    budget: Option<u64>,
    /// Never grow: running out of the first segment is an overflow
    #[arg(long)]
    check_only: bool,
    /// Room for unchecked code with no known bound, before 8M more on demand [default: 64K]
    #[arg(long, value_name = "SIZE", value_parser = size::bytes)]
    large_stack: Option<u64>,
    /// Stack arguments copied for a call to such code through a pointer [default: 256]
    #[arg(long, value_name = "SIZE", value_parser = size::bytes)]
    argument_bytes: Option<u64>,
}

pub fn options(args: &Args, is_unchecked: bool) -> Vec<u8> {
    let Args {
        program, stacks, ..
    } = args;
    let now = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
    let options = [
        ("boot-time", Some(now.as_nanos() as u64)),
        ("stress", Some(program.stress.into())),
        (
            "first-segment",
            stacks
                .first_segment
                .or(is_unchecked.then_some(UNCHECKED_STACK)),
        ),
        ("trace-events", args.tracing.events()),
        ("min-segment", stacks.min_segment),
        ("max-segment", stacks.max_segment),
        ("extra-reserve", stacks.extra_reserve),
        ("budget", stacks.budget),
        ("check-only", Some(stacks.check_only.into())),
        ("large-stack", stacks.large_stack),
        ("argument-bytes", stacks.argument_bytes),
    ];
    let mut file = Vec::new();
    let mut add = |string: &[u8]| file.extend(string.iter().chain(b"\0"));
    for (name, value) in options {
        if let Some(value) = value {
            add(format!("{name}={value}").as_bytes());
        }
    }
    add(b"--");
    add(args.name().as_bytes());
    args.arguments
        .iter()
        .for_each(|argument| add(argument.as_bytes()));
    file
}
