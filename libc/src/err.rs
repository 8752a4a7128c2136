//! `<err.h>` and `assert`: a message on standard error, and perhaps the end of the program.

use crate::bounded::to_c_string;
use crate::entry::VaList;
use crate::errno;
use crate::printf::format;
use crate::process::{abort, exit};
use crate::stdio::{Writer, errors, write_all};
use crate::string::bytes;
use core::ffi::{c_char, c_int, c_uint};
use stacklet_kernel::env;

/// With `CAUSE`, the text of `errno` follows.
unsafe extern "C" fn complain<const CAUSE: bool>(text: *const c_char, list: &mut VaList) {
    let code = errno::get();
    let path = env::raw_args().next().unwrap_or_default().to_bytes();
    let mut writer = Writer::new(errors());
    writer.put(path.rsplit(|&byte| byte == b'/').next().unwrap_or(path));
    writer.put(b": ");
    if !text.is_null() {
        format(text, list, &mut |bytes| writer.put(bytes));
        writer.put(if CAUSE { b": " } else { b"" });
    }
    if CAUSE {
        writer.put(errno::message(code, &mut [0; _]).to_bytes());
    }
    writer.put(b"\n");
    writer.finish();
}

unsafe extern "C" fn give_up<const CAUSE: bool>(
    status: c_int,
    text: *const c_char,
    list: &mut VaList,
) -> ! {
    complain::<CAUSE>(text, list);
    exit(status)
}

aliases!(vwarn => complain::<true>);
aliases!(vwarnx => complain::<false>);
aliases!(verr => give_up::<true>);
aliases!(verrx => give_up::<false>);
variadic!(warn(1) => complain::<true>);
variadic!(warnx(1) => complain::<false>);
variadic!(err(2) => give_up::<true>);
variadic!(errx(2) => give_up::<false>);

#[unsafe(no_mangle)]
unsafe extern "C" fn __assert_fail(
    assertion: *const c_char,
    file: *const c_char,
    line: c_uint,
    function: *const c_char,
) -> ! {
    let buffer = &mut [0; 16];
    let line = to_c_string(buffer, format_args!(":{line}: ")).to_bytes();
    let function = if function.is_null() {
        b"?"
    } else {
        bytes(function)
    };
    let pieces = [
        bytes(file),
        line,
        function,
        b": Assertion `",
        bytes(assertion),
        b"' failed.\n",
    ];
    write_all(errors(), &pieces);
    abort()
}
