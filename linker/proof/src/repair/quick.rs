//! Sends prologues that have no stack arguments to a shorter entry of `__morestack`.
//!
//! ```text
//!     mov r10d, FRAME                 mov r10d, FRAME
//!     mov r11d, 0                     lea r11, [body]
//!     call __morestack        =>      call QUICK
//!     ret                             ret
//!     jmp body
//! ```
//!
//! The runtime then need not test for arguments, nor work out where the body is. gcc's slow path in
//! a short function is two bytes too small for that unless our command compiled it, and then saves
//! only the test.

use std::ops::Range;

use iced_x86::{Code, Instruction, Register};

use super::assembler::{Assembler, INT3};
use super::patch::Patches;
use super::thunks::{Guard, quick_split};
use crate::frame::Frame;
use crate::image::Image;
use crate::program::Program;

/// A slow path that is just as on the left above.
pub struct SlowPath {
    code: Range<u64>,
    call: Instruction,
    frame_bytes: i32,
    body: u64,
}

impl SlowPath {
    pub fn read(image: &Image<'_>, frame: &Frame) -> Option<Self> {
        let split = frame.split.filter(|split| split.arguments == Some(0))?;
        let guard = Guard::read(image, frame.prologue?.compare)?;
        let mut decoder = image.decoder(guard.fail);
        let [size, arguments, call, ret, next] = [(); 5].map(|()| decoder.decode());
        let is_plain = (size.code(), size.op0_register()) == (Code::Mov_r32_imm32, Register::R10D)
            && arguments.op0_register().full_register() == Register::R11
            && (call.ip(), call.near_branch_target()) == (split.call, image.runtime.morestack)
            && !image.runtime.text.contains(&frame.entry)
            && image.starts_function(frame.entry);
        let last: Instruction = if next.ip() == guard.pass { ret } else { next };
        let reaches_body = next.ip() == guard.pass
            || (next.is_jmp_short_or_near() && next.near_branch_target() == guard.pass);
        (is_plain && reaches_body).then_some(Self {
            code: guard.fail..last.next_ip(),
            call,
            frame_bytes: size.immediate32().try_into().ok()?,
            body: guard.pass,
        })
    }
}

pub fn rewrite_slow_paths(program: &Program<'_>, patches: &mut Patches) {
    let image = program.image();
    let Some((quick, plain)) = image.runtime.quick.zip(image.runtime.plain) else {
        return;
    };
    for path in program
        .frames
        .iter()
        .filter_map(|it| SlowPath::read(image, it))
    {
        let mut code = Assembler::new(path.code.start);
        quick_split(&mut code, path.frame_bytes, path.body, quick);
        let room = (path.code.end - path.code.start) as usize;
        if let Some(mut bytes) = code.finish().ok().filter(|bytes| bytes.len() <= room) {
            bytes.resize(room, INT3);
            patches.write(path.code.start, &bytes);
        } else {
            // A thunk would have room, but an overflow's address would then lie outside its function.
            patches.redirect(&path.call, plain);
        }
    }
}
