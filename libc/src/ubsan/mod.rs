//! What `-fsanitize=undefined` calls. Each handler says what is undefined and where, once for each
//! place, and lets the program go on. With `-fno-sanitize-recover` the compiler calls the `_abort`
//! twin. The first argument is the compiler's record of the place, and the rest are the operands.

mod value;

use core::ffi::{CStr, c_char};
use core::fmt;
use core::sync::atomic::{AtomicU32, Ordering::Relaxed};
use stacklet_kernel::{eprintln, process};
use value::Type;

/// A column that marks its place as reported.
const REPORTED: u32 = u32::MAX;

#[repr(C)]
struct Place {
    file: *const c_char,
    line: u32,
    column: AtomicU32,
}

impl Place {
    /// Starts the line as compilers start theirs, so that editors and scripts find the place.
    unsafe fn report(&self, what: fmt::Arguments<'_>) {
        let column = self.column.swap(REPORTED, Relaxed);
        if column != REPORTED {
            let file = (!self.file.is_null()).then(|| CStr::from_ptr(self.file));
            let file = file.unwrap_or(c"unknown").to_string_lossy();
            eprintln!("{file}:{}:{column}: runtime error: {what}", self.line);
        }
    }
}

/// The shape of most records.
#[repr(C)]
struct Record<A = (), B = (), C = ()>(Place, A, B, C);
type Typed = Record<&'static Type>;
type TwoTypes = Record<&'static Type, &'static Type>;

macro_rules! report {
    ($place:expr, $($text:tt)+) => { $place.report(format_args!($($text)+)) };
}

/// Defines each handler and its twin.
macro_rules! handlers {
    ($(fn $name:ident($($argument:ident: $type:ty),+) $body:block)+) => {$(
        #[unsafe(export_name = concat!("__ubsan_handle_", stringify!($name)))]
        unsafe extern "C" fn $name($($argument: $type),+) $body

        const _: () = {
            #[unsafe(export_name = concat!("__ubsan_handle_", stringify!($name), "_abort"))]
            unsafe extern "C" fn and_abort($($argument: $type),+) -> ! {
                $name($($argument),+);
                process::abort()
            }
        };
    )+};
}

unsafe fn overflow(Record(place, kind, ..): &Typed, left: usize, operator: char, right: usize) {
    let sign = if kind.is_signed() {
        "signed"
    } else {
        "unsigned"
    };
    let (left, right) = (kind.value(left), kind.value(right));
    report!(
        place,
        "{sign} integer overflow: {left} {operator} {right} does not fit type {kind}"
    );
}

handlers! {
    fn add_overflow(record: &Typed, left: usize, right: usize) {
        overflow(record, left, '+', right)
    }
    fn sub_overflow(record: &Typed, left: usize, right: usize) {
        overflow(record, left, '-', right)
    }
    fn mul_overflow(record: &Typed, left: usize, right: usize) {
        overflow(record, left, '*', right)
    }
    fn negate_overflow(record: &Typed, operand: usize) {
        let Record(place, kind, ..) = record;
        report!(place, "negation of {} does not fit type {kind}", kind.value(operand))
    }
    fn divrem_overflow(record: &Typed, left: usize, right: usize) {
        match record.1.value(right).integer() {
            Some(-1) => overflow(record, left, '/', right),
            _ => report!(record.0, "division by zero"),
        }
    }
    fn shift_out_of_bounds(record: &TwoTypes, left: usize, right: usize) {
        let Record(place, kind, count_kind, _) = record;
        let (value, count, bits) = (kind.value(left), count_kind.value(right), kind.bits());
        if !(0..bits.into()).contains(&count.integer().unwrap_or(-1)) {
            report!(place, "shift exponent {count} is outside the {bits} bits of type {kind}")
        } else if value.integer() < Some(0) {
            report!(place, "left shift of negative value {value}")
        } else {
            report!(place, "left shift of {value} by {count} does not fit type {kind}")
        }
    }
    fn out_of_bounds(record: &TwoTypes, index: usize) {
        let Record(place, array, kind, _) = record;
        report!(place, "index {} out of bounds for type {array}", kind.value(index))
    }
    fn vla_bound_not_positive(record: &Typed, bound: usize) {
        report!(record.0, "variable length array of {} elements", record.1.value(bound))
    }
    fn float_cast_overflow(record: &TwoTypes, value: usize) {
        let Record(place, from, to, _) = record;
        report!(place, "{} is outside the range of type {to}", from.value(value))
    }
    fn implicit_conversion(record: &TwoTypes, before: usize, after: usize) {
        let Record(place, from, to, _) = record;
        let (before, after) = (from.value(before), to.value(after));
        report!(place, "implicit conversion from {from} to {to} turns {before} into {after}")
    }
    fn load_invalid_value(record: &Typed, value: usize) {
        let Record(place, kind, ..) = record;
        report!(place, "load of value {}, which type {kind} cannot have", kind.value(value))
    }
    fn invalid_builtin(record: &Record<u8>) {
        match record.1 {
            0 => report!(record.0, "ctz() of zero"),
            1 => report!(record.0, "clz() of zero"),
            _ => report!(record.0, "an assumption is false"),
        }
    }
    fn type_mismatch_v1(record: &Record<&'static Type, u8, u8>, address: usize) {
        let Record(place, kind, log_alignment, access) = record;
        let alignment = 1usize << log_alignment;
        let access = match access {
            0 => "load of",
            1 => "store to",
            3 => "member access within",
            _ => "use of",
        };
        if address == 0 {
            report!(place, "{access} null pointer of type {kind}")
        } else if !address.is_multiple_of(alignment) {
            report!(place, "{access} misaligned address {address:#x}: {kind} needs a multiple of {alignment}")
        } else {
            report!(place, "{access} address {address:#x}, which has too little room for a {kind}")
        }
    }
    fn alignment_assumption(record: &Record, address: usize, alignment: usize) {
        report!(record.0, "address {address:#x} lacks its assumed alignment of {alignment}")
    }
    fn pointer_overflow(record: &Record, base: usize, result: usize) {
        match base {
            0 => report!(record.0, "arithmetic on a null pointer"),
            _ => report!(record.0, "pointer overflow from {base:#x} to {result:#x}"),
        }
    }
    fn function_type_mismatch(record: &Typed, function: usize) {
        let Record(place, kind, ..) = record;
        report!(place, "call of the function at {function:#x} through the wrong type {kind}")
    }
    fn nonnull_arg(record: &Record<Place, i32>) {
        report!(record.0, "null pointer passed as argument {}, which must not be null", record.2)
    }
    fn nullability_arg(record: &Record<Place, i32>) {
        nonnull_arg(record)
    }
    fn nonnull_return_v1(_declared: &Place, place: &Place) {
        report!(place, "null pointer returned from a function that promises none")
    }
    fn nullability_return_v1(declared: &Place, place: &Place) {
        nonnull_return_v1(declared, place)
    }
}

#[unsafe(no_mangle)]
unsafe extern "C" fn __ubsan_handle_builtin_unreachable(place: &Place) -> ! {
    report!(
        place,
        "the program reached a place that it calls unreachable"
    );
    process::abort()
}

/// `-finstrument-functions` calls these two, which do nothing unless the program has its own.
extern "C" fn unheeded() {}
aliases!(__cyg_profile_func_enter, __cyg_profile_func_exit => unheeded);
