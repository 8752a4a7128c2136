//! The personality routine of C with `-fexceptions`. It runs `__attribute__((cleanup))` functions
//! as a panic passes, and never catches.

use super::unwind::{CLEANUP_PHASE, CONTINUE_UNWIND, Context, Exception, INSTALL_CONTEXT};
use core::ffi::c_int;

// DWARF's encodings of a number.
const OMITTED: u8 = 0xff;
const LEB128: u8 = 0x01;

struct Reader(*const u8);

impl Reader {
    unsafe fn read<T>(&mut self) -> T {
        let value = self.0.cast::<T>().read_unaligned();
        self.0 = self.0.add(size_of::<T>());
        value
    }

    /// Compilers use LEB128, or four bytes where the assembler cannot make that.
    unsafe fn number(&mut self, encoding: u8) -> usize {
        if encoding != LEB128 {
            return self.read::<u32>() as usize;
        }
        let (mut value, mut shift) = (0, 0);
        loop {
            let byte: u8 = self.read();
            value |= usize::from(byte & 0x7f) << shift;
            shift += 7;
            if byte < 0x80 {
                return value;
            }
        }
    }
}

/// The landing pad of the call at `offset` in a function, as another such offset.
unsafe fn landing_pad(mut table: Reader, offset: usize) -> Option<usize> {
    // Pads would have a base of their own only with `-fbasic-block-sections`.
    (table.read::<u8>() == OMITTED).then_some(())?;
    if table.read::<u8>() != OMITTED {
        let _types = table.number(LEB128);
    }
    let encoding = table.read();
    let bytes = table.number(LEB128);
    let end = table.0.add(bytes);
    while table.0 < end {
        let [start, length, pad] = [(); 3].map(|()| table.number(encoding));
        let _action = table.number(LEB128);
        if (start..start + length).contains(&offset) {
            return (pad != 0).then_some(pad);
        }
    }
    None
}

#[unsafe(no_mangle)]
unsafe extern "C" fn __gcc_personality_v0(
    _version: c_int,
    actions: c_int,
    _class: u64,
    exception: *mut Exception,
    frame: &mut Context,
) -> c_int {
    let (start, table) = (frame.function.function, frame.function.language_data);
    if actions & CLEANUP_PHASE != 0
        && table != 0
        && let Some(pad) = landing_pad(Reader(table as _), frame.pc - 1 - start as usize)
    {
        (frame.pc, frame.data) = (start as usize + pad, [exception as usize, 0]);
        return INSTALL_CONTEXT;
    }
    CONTINUE_UNWIND
}
