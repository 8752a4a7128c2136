//! How large stacks are. All of it is address space: only the pages that get touched are memory.

use core::ffi::CStr;
use core::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use stacklet::Settings;

use crate::sys;

pub const PAGE: usize = 4 << 10;

/// Linux's usual `RLIMIT_STACK`, which is what libraries are tested with.
const LEAST_RESERVE: usize = 8 << 20;
const MOST_RESERVE: usize = 512 << 20;

static RESERVE: AtomicUsize = AtomicUsize::new(LEAST_RESERVE);
static BUDGET: AtomicUsize = AtomicUsize::new(Settings::DEFAULT.budget);

/// The bytes under every limit: as many as unchecked code could hope for on an ordinary stack.
pub fn reserve() -> usize {
    RESERVE.load(Relaxed)
}

pub fn settings() -> Settings {
    let mut settings = Settings::DEFAULT;
    settings.min_segment = 256 << 10;
    settings.max_segment = 8 << 20;
    settings.extra_reserve = reserve();
    settings.budget = BUDGET.load(Relaxed);
    settings
}

/// `RLIMIT_STACK`, or `usize::MAX` if there is none.
pub fn stack_limit() -> usize {
    let mut limits = [0usize; 2];
    let arguments = [libc::RLIMIT_STACK as usize, &raw mut limits as usize];
    // SAFETY: the kernel writes the two words.
    unsafe { sys::call(libc::SYS_getrlimit, arguments) };
    limits[0]
}

pub fn read_environment() {
    let limit = stack_limit();
    let reserve = limit.clamp(LEAST_RESERVE, MOST_RESERVE);
    RESERVE.store(reserve.next_multiple_of(PAGE), Relaxed);
    // SAFETY: it is a plain call of the C library, which returns null or a string.
    let budget = unsafe {
        let text = libc::getenv(c"STACKLET_BUDGET".as_ptr());
        (!text.is_null()).then(|| CStr::from_ptr(text))
    };
    match (budget, limit.checked_mul(2)) {
        (Some(text), _) => BUDGET.store(parse_budget(text), Relaxed),
        // Whoever has raised the limit means to use that much, and frames are larger with checks.
        (None, Some(ample)) => _ = BUDGET.fetch_max(ample, Relaxed),
        (None, None) => {}
    }
}

fn parse_budget(text: &CStr) -> usize {
    let bytes = text.to_str().ok().and_then(|text| {
        [('M', 1 << 20), ('G', 1 << 30)]
            .into_iter()
            .find_map(|(suffix, unit)| {
                let count: usize = text.strip_suffix(suffix)?.parse().ok()?;
                count.checked_mul(unit).filter(|&bytes| bytes != 0)
            })
    });
    bytes.unwrap_or_else(|| {
        sys::die(format_args!(
            "STACKLET_BUDGET is {text:?}; give a size such as 64M or 4G"
        ))
    })
}
