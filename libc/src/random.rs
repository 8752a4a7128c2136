//! `rand` and its kin. They give glibc's sequences, so a seeded program prints the same here.

use crate::lock::Lock;
use core::ffi::{c_int, c_long, c_uint};
use core::sync::atomic::{AtomicU64, Ordering::Relaxed};

const LONG_LAG: usize = 31;
const SHORT_LAG: usize = 3;

/// A lagged Fibonacci generator.
struct Lagged {
    words: [u32; LONG_LAG],
    newest: usize,
}

impl Lagged {
    const fn new(seed: u32) -> Self {
        let mut words = [if seed == 0 { 1 } else { seed }; LONG_LAG];
        let mut index = 1;
        while index < LONG_LAG {
            words[index] = (words[index - 1] as i32 as i64 * 16807).rem_euclid(0x7fff_ffff) as u32;
            index += 1;
        }
        let mut generator = Self {
            words,
            newest: SHORT_LAG - 1,
        };
        let mut discarded = 0;
        while discarded < 10 * LONG_LAG {
            generator.step();
            discarded += 1;
        }
        generator
    }

    const fn step(&mut self) -> u32 {
        self.newest = (self.newest + 1) % LONG_LAG;
        let recent = self.words[(self.newest + LONG_LAG - SHORT_LAG) % LONG_LAG];
        self.words[self.newest] = self.words[self.newest].wrapping_add(recent);
        self.words[self.newest] >> 1
    }
}

static LAGGED: Lock<Lagged> = Lock::new(Lagged::new(1));

#[unsafe(no_mangle)]
extern "C" fn srand(seed: c_uint) {
    *LAGGED.lock() = Lagged::new(seed);
}
aliases!(srandom => srand);

#[unsafe(no_mangle)]
extern "C" fn rand() -> c_int {
    LAGGED.lock().step() as c_int
}

#[unsafe(no_mangle)]
extern "C" fn random() -> c_long {
    LAGGED.lock().step().into()
}

#[unsafe(no_mangle)]
extern "C" fn rand_r(seed: &mut c_uint) -> c_uint {
    [11, 10, 10].into_iter().fold(0, |result, bits| {
        *seed = seed.wrapping_mul(1_103_515_245).wrapping_add(12345);
        (result << bits) | ((*seed >> 16) % (1 << bits))
    })
}

/// The state of POSIX's 48-bit generator, whose functions need not be thread-safe.
static CONGRUENTIAL: AtomicU64 = AtomicU64::new(0);

fn next_48_bits() -> u64 {
    let next = CONGRUENTIAL
        .load(Relaxed)
        .wrapping_mul(0x5_deec_e66d)
        .wrapping_add(0xb)
        % (1 << 48);
    CONGRUENTIAL.store(next, Relaxed);
    next
}

#[unsafe(no_mangle)]
extern "C" fn srand48(seed: c_long) {
    CONGRUENTIAL.store((u64::from(seed as u32) << 16) | 0x330e, Relaxed);
}

#[unsafe(no_mangle)]
extern "C" fn drand48() -> f64 {
    next_48_bits() as f64 / (1u64 << 48) as f64
}

#[unsafe(no_mangle)]
extern "C" fn lrand48() -> c_long {
    (next_48_bits() >> 17) as c_long
}

#[unsafe(no_mangle)]
extern "C" fn mrand48() -> c_long {
    ((next_48_bits() >> 16) as i32).into()
}
