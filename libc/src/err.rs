//! `<err.h>`: a message on standard error, after the program's name.

use crate::entry::VaList;
use crate::errno;
use crate::printf::format;
use crate::process::exit;
use crate::stdio::{Writer, errors};
use core::ffi::{c_char, c_int};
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
