//! `<fenv.h>`. `float` and `double` use SSE, and `long double` the x87. Each unit has a rounding
//! mode, exception flags and masks of its own, so these functions set both and read both.

use core::arch::asm;
use core::ffi::c_int;

/// `FE_ALL_EXCEPT`. The flags have these bits in both units, and so do the x87's masks.
const ALL: u32 = 0x3d;
/// The rounding mode in the x87's control word. `FE_UPWARD` and the rest are these bits.
const ROUNDING: u32 = 0xc00;
/// How much further left SSE keeps its masks, and its rounding mode.
const SSE_MASKS: u32 = 7;
const SSE_ROUNDING: u32 = 3;
/// Round to nearest, with every exception masked.
const DEFAULT_MXCSR: u32 = 0x1f80;

/// `fenv_t`: what `fnstenv` stores, and then SSE's register.
#[derive(Clone, Copy, Default)]
#[repr(C)]
pub struct Environment {
    control: u32,
    status: u32,
    rest: [u32; 5],
    mxcsr: u32,
}

impl Environment {
    pub fn current() -> Self {
        let mut it = Self::default();
        // SAFETY: both write within `it`. `fnstenv` masks all exceptions, and `fldcw` undoes that.
        unsafe {
            asm!("fnstenv [{0}]", "fldcw [{0}]", "stmxcsr [{1}]",
                in(reg) &raw mut it, in(reg) &raw mut it.mxcsr, options(nostack));
        }
        it
    }

    /// Applies `edit` to the thread's environment, and returns success.
    fn change(edit: impl FnOnce(&mut Self)) -> c_int {
        let mut it = Self::current();
        edit(&mut it);
        // SAFETY: only modes and flags differ, and no reserved bit is set. The library's own
        // arithmetic then rounds as the program has asked, which is what C wants.
        unsafe {
            asm!("fldenv [{0}]", "ldmxcsr [{1}]",
                in(reg) &raw const it, in(reg) &raw const it.mxcsr, options(nostack, readonly));
        }
        0
    }

    fn flags(&self) -> u32 {
        (self.status | self.mxcsr) & ALL
    }

    /// All go to SSE. The x87 would trap on an unmasked one, and its flags do not outlast a switch.
    fn set_flags(&mut self, flags: u32) {
        self.status &= !0x80ff;
        self.mxcsr = self.mxcsr & !ALL | flags & ALL;
    }

    fn traps(&self) -> u32 {
        !(self.mxcsr >> SSE_MASKS) & ALL
    }

    fn set_traps(&mut self, traps: u32) {
        let masks = !traps & ALL;
        self.set_flags(self.flags());
        self.control = self.control & !ALL | masks;
        self.mxcsr = self.mxcsr & !(ALL << SSE_MASKS) | masks << SSE_MASKS;
    }
}

/// Which way the thread rounds.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Rounding {
    Nearest,
    Down,
    Up,
    TowardZero,
}

impl Rounding {
    pub fn current() -> Self {
        [Self::Nearest, Self::Down, Self::Up, Self::TowardZero][fegetround() as usize >> 10]
    }

    /// Whether a magnitude that must lose digits goes up. `None` if that depends on the digits.
    pub fn raises_magnitude(self, is_negative: bool) -> Option<bool> {
        let away = if is_negative { Self::Down } else { Self::Up };
        (self != Self::Nearest).then_some(self == away)
    }
}

fn mxcsr() -> u32 {
    let mut mxcsr = 0u32;
    // SAFETY: it writes those four bytes.
    unsafe { asm!("stmxcsr [{}]", in(reg) &raw mut mxcsr, options(nostack, preserves_flags)) };
    mxcsr
}

pub fn has_default_modes() -> bool {
    // The six lowest bits are flags.
    mxcsr() & !0x3f == DEFAULT_MXCSR
}

#[unsafe(no_mangle)]
extern "C" fn fegetround() -> c_int {
    (mxcsr() >> SSE_ROUNDING & ROUNDING) as c_int
}

#[unsafe(no_mangle)]
extern "C" fn fesetround(mode: u32) -> c_int {
    if mode & !ROUNDING != 0 {
        return 1;
    }
    Environment::change(|it| {
        it.control = it.control & !ROUNDING | mode;
        it.mxcsr = it.mxcsr & !(ROUNDING << SSE_ROUNDING) | mode << SSE_ROUNDING;
    })
}

#[unsafe(no_mangle)]
extern "C" fn fetestexcept(which: u32) -> u32 {
    Environment::current().flags() & which
}

#[unsafe(no_mangle)]
extern "C" fn feclearexcept(which: u32) -> c_int {
    fesetexceptflag(&0, which)
}

#[unsafe(no_mangle)]
extern "C" fn fesetexcept(which: u32) -> c_int {
    fesetexceptflag(&u16::MAX, which)
}

#[unsafe(no_mangle)]
extern "C" fn feraiseexcept(which: u32) -> c_int {
    fesetexcept(which);
    if which & fegetexcept() != 0 {
        // Setting a flag never traps in SSE. The x87 traps at a `fwait` while one is unmasked.
        Environment::change(|it| it.status |= which & ALL | 0x8080);
        // SAFETY: it touches no memory, and the fault ends the program.
        unsafe { asm!("fwait", options(nomem, nostack)) };
    }
    0
}

#[unsafe(no_mangle)]
extern "C" fn fegetexceptflag(flags: &mut u16, which: u32) -> c_int {
    *flags = fetestexcept(which) as u16;
    0
}

#[unsafe(no_mangle)]
extern "C" fn fesetexceptflag(flags: &u16, which: u32) -> c_int {
    Environment::change(|it| it.set_flags(it.flags() & !which | u32::from(*flags) & which))
}

#[unsafe(no_mangle)]
unsafe extern "C" fn fegetenv(result: *mut Environment) -> c_int {
    result.write(Environment::current());
    0
}

#[unsafe(no_mangle)]
pub unsafe extern "C" fn fesetenv(wanted: *const Environment) -> c_int {
    let mut default = Environment {
        control: 0x37f,
        mxcsr: DEFAULT_MXCSR,
        ..Environment::default()
    };
    let wanted = match wanted as isize {
        // `FE_DFL_ENV` and `FE_NOMASK_ENV`
        -1 => default,
        -2 => {
            default.set_traps(ALL);
            default
        }
        _ => *wanted,
    };
    Environment::change(|it| {
        (it.control, it.mxcsr) = (wanted.control, wanted.mxcsr);
        it.set_flags(wanted.flags());
    })
}

#[unsafe(no_mangle)]
unsafe extern "C" fn feholdexcept(saved: *mut Environment) -> c_int {
    fegetenv(saved);
    feclearexcept(ALL);
    Environment::change(|it| it.set_traps(0))
}

#[unsafe(no_mangle)]
unsafe extern "C" fn feupdateenv(wanted: *const Environment) -> c_int {
    let raised = fetestexcept(ALL);
    fesetenv(wanted);
    feraiseexcept(raised)
}

#[unsafe(no_mangle)]
extern "C" fn fegetexcept() -> u32 {
    Environment::current().traps()
}

#[unsafe(no_mangle)]
extern "C" fn feenableexcept(which: u32) -> u32 {
    let before = fegetexcept();
    Environment::change(|it| it.set_traps(before | which));
    before
}

#[unsafe(no_mangle)]
extern "C" fn fedisableexcept(which: u32) -> u32 {
    let before = fegetexcept();
    Environment::change(|it| it.set_traps(before & !which));
    before
}
