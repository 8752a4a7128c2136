//! `getopt` and `getopt_long`. As in glibc, options may follow operands, and `argv` is reordered.

use crate::stdio::{errors, write_all};
use crate::string::bytes;
use core::ffi::{c_char, c_int};
use core::{ptr, slice};

#[unsafe(export_name = "optind")]
static mut NEXT: c_int = 1;
#[unsafe(export_name = "opterr")]
static mut COMPLAINS: c_int = 1;
#[unsafe(export_name = "optopt")]
static mut OFFENDER: c_int = b'?' as c_int;
#[unsafe(export_name = "optarg")]
static mut VALUE: *const u8 = ptr::null();

/// The rest of a group such as `-abc`, whose argument `optind` names.
static mut GROUP: &[u8] = b"";
/// The operands that have been passed over. Between them and `optind` lie consumed arguments.
static mut PASSED: (usize, usize) = (0, 0);

/// `struct option`
#[repr(C)]
struct Long {
    name: *const c_char,
    /// No value, a required one, or an optional one.
    takes: c_int,
    flag: *mut c_int,
    code: c_int,
}

const REQUIRED: c_int = 1;
const OPTIONAL: c_int = 2;

struct Parser<'a> {
    arguments: &'a mut [*const c_char],
    letters: &'a [u8],
    /// The letters began with `:`, so the program reports errors itself.
    quiet: bool,
}

impl Parser<'_> {
    unsafe fn peek(&self) -> Option<&'static [u8]> {
        self.arguments
            .get(NEXT as usize)
            .map(|&argument| bytes(argument))
    }

    unsafe fn take(&mut self) -> Option<&'static [u8]> {
        let argument = self.peek()?;
        NEXT += 1;
        Some(argument)
    }

    /// Moves the passed operands up to `optind`. This waits for the next call, since programs look
    /// at `argv[optind - 1]`, and consume arguments by advancing `optind`.
    unsafe fn gather_operands(&mut self) {
        let next = self.arguments.len().min(NEXT as usize);
        let (start, end) = PASSED;
        let count = end.min(next).saturating_sub(start);
        self.arguments[start.min(next)..next].rotate_left(count);
        PASSED = (next - count, next);
    }

    unsafe fn reject(&self, offender: c_int, lacks_value: bool, message: [&[u8]; 3]) -> c_int {
        OFFENDER = offender;
        if COMPLAINS != 0 && !self.quiet {
            write_all(
                errors(),
                &[
                    bytes(self.arguments[0]),
                    b": ",
                    message[0],
                    message[1],
                    message[2],
                    b"\n",
                ],
            );
        }
        if lacks_value && self.quiet {
            b':'
        } else {
            b'?'
        }
        .into()
    }

    unsafe fn short(&mut self, group: &'static [u8]) -> c_int {
        let (letter, rest) = group.split_at(1);
        let code = c_int::from(letter[0]);
        let known = self
            .letters
            .iter()
            .position(|&known| known == letter[0] && known != b':');
        let colons = known.map(|at| {
            self.letters[at + 1..]
                .iter()
                .take_while(|&&byte| byte == b':')
                .count()
        });
        let has_value = colons > Some(0);
        GROUP = if has_value { b"" } else { rest };
        if has_value || rest.is_empty() {
            self.take();
        }
        match colons {
            None => return self.reject(code, false, [b"invalid option -- '", letter, b"'"]),
            Some(1..) if !rest.is_empty() => VALUE = rest.as_ptr(),
            Some(1) => match self.take() {
                Some(value) => VALUE = value.as_ptr(),
                None => {
                    return self.reject(
                        code,
                        true,
                        [b"option requires an argument -- '", letter, b"'"],
                    );
                }
            },
            Some(_) => {}
        }
        code
    }

    /// `text` is what follows the two dashes.
    unsafe fn long(&mut self, text: &[u8], table: *const Long, index: Option<&mut c_int>) -> c_int {
        self.take();
        let (name, value) = text.split_at(
            text.iter()
                .position(|&byte| byte == b'=')
                .unwrap_or(text.len()),
        );
        let all = (0..)
            .map(|at| (at, &*table.add(at)))
            .take_while(|(_, option)| !option.name.is_null());
        let mut matches = all.filter(|(_, option)| bytes(option.name).starts_with(name));
        let exact = matches
            .clone()
            .find(|(_, option)| bytes(option.name) == name);
        let Some((at, option)) = exact.or(matches.next()) else {
            return self.reject(0, false, [b"unrecognized option '--", text, b"'"]);
        };
        let meaning = |option: &Long| (option.takes, option.flag, option.code);
        if exact.is_none() && matches.any(|(_, other)| meaning(other) != meaning(option)) {
            return self.reject(0, false, [b"option '--", text, b"' is ambiguous"]);
        }
        let about = |problem| [b"option '--", bytes(option.name), problem];
        match (value, option.takes) {
            ([], REQUIRED) => match self.take() {
                Some(value) => VALUE = value.as_ptr(),
                None => return self.reject(option.code, true, about(b"' requires an argument")),
            },
            ([], _) => {}
            ([_, value @ ..], REQUIRED | OPTIONAL) => VALUE = value.as_ptr(),
            _ => return self.reject(option.code, false, about(b"' doesn't allow an argument")),
        }
        if let Some(index) = index {
            *index = at as c_int;
        }
        match option.flag.as_mut() {
            Some(flag) => *flag = option.code,
            None => return option.code,
        }
        0
    }
}

/// `order` is what a first character of `letters` can also say: `+` stops at the first operand, and
/// `-` returns operands as option 1.
unsafe fn next_option(
    count: c_int,
    arguments: *mut *const c_char,
    letters: *const c_char,
    table: *const Long,
    index: Option<&mut c_int>,
    order: u8,
) -> c_int {
    let (order, letters) = match bytes(letters) {
        [order @ (b'+' | b'-'), letters @ ..] => (*order, letters),
        letters => (order, letters),
    };
    let arguments = slice::from_raw_parts_mut(arguments, count as usize);
    let mut parser = Parser {
        arguments,
        letters,
        quiet: letters.starts_with(b":"),
    };
    if NEXT == 0 {
        (NEXT, GROUP, PASSED) = (1, b"", (0, 0));
    }
    parser.gather_operands();
    VALUE = ptr::null();
    if let group @ [_, ..] = GROUP {
        return parser.short(group);
    }
    while let Some(argument) = parser.peek() {
        match argument {
            b"--" => {
                parser.take();
                parser.gather_operands();
                break;
            }
            [b'-', b'-', text @ ..] if !table.is_null() => return parser.long(text, table, index),
            [b'-', group @ ..] if !group.is_empty() => return parser.short(group),
            _ if order == b'+' => break,
            _ if order == b'-' => {
                (NEXT, VALUE) = (NEXT + 1, argument.as_ptr());
                return 1;
            }
            _ => (NEXT, PASSED.1) = (NEXT + 1, PASSED.1 + 1),
        }
    }
    (NEXT, PASSED) = (PASSED.0 as c_int, (0, 0));
    -1
}

#[unsafe(no_mangle)]
unsafe extern "C" fn getopt(
    count: c_int,
    arguments: *mut *const c_char,
    letters: *const c_char,
) -> c_int {
    next_option(count, arguments, letters, ptr::null(), None, 0)
}

#[unsafe(no_mangle)]
unsafe extern "C" fn __posix_getopt(
    count: c_int,
    arguments: *mut *const c_char,
    letters: *const c_char,
) -> c_int {
    next_option(count, arguments, letters, ptr::null(), None, b'+')
}

#[unsafe(no_mangle)]
unsafe extern "C" fn getopt_long(
    count: c_int,
    arguments: *mut *const c_char,
    letters: *const c_char,
    table: *const Long,
    index: Option<&mut c_int>,
) -> c_int {
    next_option(count, arguments, letters, table, index, 0)
}
