//! `<math.h>` for `double` and `float`, from the `libm` crate, and integer `abs` and `div`.

use crate::errno::{self, EDOM, ERANGE};
use core::arch::naked_asm;
use core::ffi::{c_int, c_long};
use core::sync::atomic::{AtomicI32, Ordering::Relaxed};
use libm::Libm;

/// Sets `errno` where a result is not a number, or infinite, and no argument was.
fn report<F: Copy + Into<f64>>(result: F, arguments: &[F]) -> F {
    let all = |test: fn(f64) -> bool| arguments.iter().all(|&argument| test(argument.into()));
    if result.into().is_nan() && all(|argument| !argument.is_nan()) {
        errno::set(EDOM);
    } else if result.into().is_infinite() && all(f64::is_finite) {
        errno::set(ERANGE);
    }
    result
}

/// Defines pairs of functions from numbers to a number, which `libm` has under the same names.
macro_rules! plain {
    ($arguments:tt: $($double:ident $float:ident),+) => {$(
        plain!(@one f64 $double $arguments);
        plain!(@one f32 $float $arguments);
    )+};
    (@one $type:ident $name:ident ($($argument:ident),+)) => {
        #[unsafe(no_mangle)]
        extern "C" fn $name($($argument: $type),+) -> $type {
            report(libm::$name($($argument),+), &[$($argument),+])
        }
    };
}

plain! { (x):
    acos acosf, asin asinf, atan atanf, cos cosf, sin sinf, tan tanf,
    acosh acoshf, asinh asinhf, atanh atanhf, cosh coshf, sinh sinhf, tanh tanhf,
    exp expf, exp2 exp2f, exp10 exp10f, expm1 expm1f,
    log logf, log2 log2f, log10 log10f, log1p log1pf,
    sqrt sqrtf, cbrt cbrtf, erf erff, erfc erfcf, tgamma tgammaf, j0 j0f, j1 j1f, y0 y0f, y1 y1f,
    fabs fabsf, ceil ceilf, floor floorf, round roundf, trunc truncf, rint rintf
}
plain! { (x, y):
    atan2 atan2f, pow powf, hypot hypotf, fmod fmodf, remainder remainderf,
    copysign copysignf, nextafter nextafterf, fdim fdimf, fmax fmaxf, fmin fminf
}
plain!((x, y, z): fma fmaf);
aliases!(nearbyint => rint);
aliases!(nearbyintf => rintf);

#[unsafe(export_name = "signgam")]
static SIGN_OF_GAMMA: AtomicI32 = AtomicI32::new(0);

/// Defines a function for `double` and for `float`, with `F` as that type.
macro_rules! generic {
    ($(fn $double:ident $float:ident $arguments:tt $(-> $result:ty)? $body:block)+) => {$(
        generic!(@one f64 $double $arguments $(-> $result)? $body);
        generic!(@one f32 $float $arguments $(-> $result)? $body);
    )+};
    (@one $type:ident $name:ident $arguments:tt $(-> $result:ty)? $body:block) => {
        const _: () = {
            type F = $type;
            #[unsafe(no_mangle)]
            extern "C" fn $name $arguments $(-> $result)? $body
        };
    };
}

generic! {
    fn ldexp ldexpf(x: F, exponent: c_int) -> F {
        report(Libm::<F>::ldexp(x, exponent), &[x])
    }
    fn scalbn scalbnf(x: F, exponent: c_int) -> F {
        report(Libm::<F>::scalbn(x, exponent), &[x])
    }
    fn scalbln scalblnf(x: F, exponent: c_long) -> F {
        let exponent = exponent.clamp(c_int::MIN.into(), c_int::MAX.into()) as c_int;
        report(Libm::<F>::scalbn(x, exponent), &[x])
    }
    fn nan nanf() -> F {
        F::NAN
    }
    fn frexp frexpf(x: F, exponent: &mut c_int) -> F {
        let fraction;
        (fraction, *exponent) = Libm::<F>::frexp(x);
        fraction
    }
    fn modf modff(x: F, whole: &mut F) -> F {
        let fraction;
        (fraction, *whole) = Libm::<F>::modf(x);
        fraction
    }
    fn remquo remquof(x: F, y: F, quotient: &mut c_int) -> F {
        let remainder;
        (remainder, *quotient) = Libm::<F>::remquo(x, y);
        remainder
    }
    fn sincos sincosf(x: F, sine: &mut F, cosine: &mut F) {
        (*sine, *cosine) = Libm::<F>::sincos(x);
    }
    fn lgamma lgammaf(x: F) -> F {
        let (result, sign) = Libm::<F>::lgamma_r(x);
        SIGN_OF_GAMMA.store(sign, Relaxed);
        report(result, &[x])
    }
    fn ilogb ilogbf(x: F) -> c_int {
        Libm::<F>::ilogb(x)
    }
    fn logb logbf(x: F) -> F {
        match x {
            0.0 => F::NEG_INFINITY,
            _ if x.is_finite() => Libm::<F>::ilogb(x) as F,
            _ => x.abs(),
        }
    }
    fn lround lroundf(x: F) -> c_long {
        Libm::<F>::round(x) as c_long
    }
    fn llround llroundf(x: F) -> i64 {
        Libm::<F>::round(x) as i64
    }
    fn llrint llrintf(x: F) -> i64 {
        Libm::<F>::rint(x) as i64
    }
    fn lrint lrintf(x: F) -> c_long {
        Libm::<F>::rint(x) as c_long
    }
    fn __fpclassify __fpclassifyf(x: F) -> c_int {
        use core::num::FpCategory::*;
        match x.classify() {
            Nan => 0,
            Infinite => 1,
            Zero => 2,
            Subnormal => 3,
            Normal => 4,
        }
    }
}

/// Defines a `long double` function, whose code starts with its first argument in `st0`.
macro_rules! x87 {
    ($name:ident: $($line:expr),+) => {
        #[unsafe(no_mangle)]
        #[unsafe(naked)]
        unsafe extern "C" fn $name() {
            naked_asm!(".cfi_startproc", "fld tbyte ptr [rsp + 8]", $($line,)+ "ret", ".cfi_endproc")
        }
    };
    // The argument's place is free by now, and holds the old and the new control word.
    ($name:ident rounds with $mode_bits:literal) => {
        x87!($name:
            "fnstcw [rsp + 8]",
            "movzx eax, word ptr [rsp + 8]",
            "and eax, ~0xc00",
            concat!("or eax, ", $mode_bits),
            "mov [rsp + 10], ax",
            "fldcw [rsp + 10]",
            "frndint",
            "fldcw [rsp + 8]"
        );
    };
}
x87!(fabsl: "fabs");
x87!(sqrtl: "fsqrt");
x87!(rintl: "frndint");
x87!(floorl rounds with 0x400);
x87!(ceill rounds with 0x800);
x87!(truncl rounds with 0xc00);
x87!(ldexpl: "mov [rsp + 8], edi", "fild dword ptr [rsp + 8]", "fxch", "fscale", "fstp st(1)");
// `fprem` does part of the work, and sets C2 if there is more.
x87!(fmodl: "fld tbyte ptr [rsp + 24]", "fxch", "2: fprem", "fnstsw ax", "test ah, 4", "jnz 2b", "fstp st(1)");

#[unsafe(no_mangle)]
extern "C" fn abs(value: c_int) -> c_int {
    value.wrapping_abs()
}

#[unsafe(no_mangle)]
extern "C" fn labs(value: c_long) -> c_long {
    value.wrapping_abs()
}
aliases!(llabs, imaxabs => labs);

/// A quotient and a remainder.
#[repr(C)]
struct Division<T>(T, T);

#[unsafe(no_mangle)]
extern "C" fn div(dividend: c_int, divisor: c_int) -> Division<c_int> {
    Division(dividend / divisor, dividend % divisor)
}

#[unsafe(no_mangle)]
extern "C" fn ldiv(dividend: c_long, divisor: c_long) -> Division<c_long> {
    Division(dividend / divisor, dividend % divisor)
}
aliases!(lldiv, imaxdiv => ldiv);
