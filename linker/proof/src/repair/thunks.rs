//! The machine code that repairs add to `.stacklet.thunks`.
//!
//! No thunk has a frame or stays on the stack: each ends in a jump. Backtraces count on that.
//!
//! A new kind of thunk is a method of [`Thunks`] that takes its address from [`Assembler::align`],
//! writes its instructions, and returns that address.

use iced_x86::Code::{self, Ja_rel32_64 as JA, Jae_rel32_64 as JAE, Jb_rel32_64 as JB};
use iced_x86::Register::{self, R10, R10D, R11, R11D, RAX, RSP};
use iced_x86::{ConditionCode, Instruction, OpKind};

use super::assembler::{Assembler, INT3, at, global};
use super::patch::Patches;
use crate::Error;
use crate::image::Image;

/// How many bytes of stack arguments a thunk has the runtime copy.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub enum Arguments {
    Bytes(u32),
    /// As many as the variable at this address says.
    Setting(u64),
}

/// What a thunk in front of an unchecked function makes room for.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct Entrance {
    pub function: u64,
    pub bytes: i32,
    /// `__morestack_non_split`, if the large stack is to be added.
    pub non_split: Option<u64>,
    pub arguments: Arguments,
    pub static_chain: bool,
}

/// A comparison with the limit and the branch on it, as a compiler left them.
pub struct Guard {
    pub compare: Instruction,
    /// What the compiler put between the two. None of it touches the flags.
    pub between: Vec<Instruction>,
    pub pass: u64,
    pub fail: u64,
}

impl Guard {
    pub fn read(image: &Image<'_>, compare: u64) -> Option<Self> {
        use ConditionCode::{a, ae, g, ge};
        let mut decoder = image.decoder(compare);
        let compare = decoder.decode();
        let limit_is_first = image.runtime.tcb.limit_operand(&compare)? == 0;
        let mut between = Vec::new();
        loop {
            let next = decoder.decode();
            if next.is_jcc_short_or_near() {
                let (mut pass, mut fail) = (next.near_branch_target(), next.next_ip());
                if matches!(next.condition_code(), a | ae | g | ge) == limit_is_first {
                    (pass, fail) = (fail, pass);
                }
                return Some(Self {
                    compare,
                    between,
                    pass,
                    fail,
                });
            }
            if !is_movable(&next) || next.rflags_read() | next.rflags_modified() != 0 {
                return None;
            }
            between.push(next);
        }
    }

    pub fn register(&self) -> Register {
        match self.compare.op0_register() {
            Register::None => self.compare.op1_register(),
            register => register,
        }
    }
}

pub fn is_movable(instruction: &Instruction) -> bool {
    instruction.flow_control() == iced_x86::FlowControl::Next
}

/// The slow path of a prologue that has no stack arguments.
pub fn quick_split(code: &mut Assembler, bytes: i32, body: u64, entry: u64) {
    code.set(R10D, bytes as u32);
    code.lea(R11, global(body));
    code.call(entry);
    code.ret();
}

pub struct Thunks<'a> {
    image: &'a Image<'a>,
    used: u64,
    code: Assembler,
}

impl<'a> Thunks<'a> {
    /// Thunks that go on where the `used` bytes of earlier ones end.
    pub fn new(image: &'a Image<'a>, used: u64) -> Self {
        Self {
            image,
            used,
            code: Assembler::new(image.runtime.thunks.start + used),
        }
    }

    /// Adds the thunks to `patches`, and returns how many bytes of the section are now in use.
    pub fn finish(mut self, patches: &mut Patches) -> Result<u64, Error> {
        let section = &self.image.runtime.thunks;
        let room = self.image.bytes(section.start).len() as u64;
        let room = room.min(section.end.saturating_sub(section.start));
        self.code.align();
        let mut bytes = self.code.finish()?;
        let used = self.used + bytes.len() as u64;
        if used > room {
            return Err(Error::NeedsThunkBytes(used));
        }
        if !bytes.is_empty() {
            bytes.resize((room - self.used) as usize, INT3);
            patches.write(section.start + self.used, &bytes);
        }
        Ok(used)
    }

    /// A compiler's prologue for a function that has none.
    ///
    /// ```text
    ///     lea r11, [rsp - BYTES]      ; these three only where there is a bound
    ///     cmp r11, fs:[0x70]
    ///     jae function
    ///     mov r10d, BYTES
    ///     mov r11d, ARGUMENTS
    ///     call __morestack            ; or __morestack_non_split
    ///     ret
    ///     jmp function
    /// ```
    pub fn entrance(&mut self, entrance: Entrance) -> u64 {
        let start = self.code.align();
        if entrance.non_split.is_none() {
            self.check_frame(entrance.bytes, entrance.function);
        }
        let code = &mut self.code;
        if entrance.static_chain {
            code.mov(RAX, R10);
        }
        code.set(R10D, entrance.bytes as u32);
        match entrance.arguments {
            Arguments::Bytes(bytes) => code.set(R11D, bytes),
            Arguments::Setting(address) => code.load(R11, global(address)),
        }
        code.call(entrance.non_split.unwrap_or(self.image.runtime.morestack));
        code.ret();
        if entrance.static_chain {
            code.mov(R10, RAX);
        }
        code.jump(entrance.function);
        start
    }

    /// A check that wishes for `bytes`. Returns its address, and that of the function's `own` check.
    ///
    /// ```text
    ///     lea r11, [rsp - BYTES]
    ///     cmp r11, fs:[0x70]
    ///     jae body
    ///     mov r10d, BYTES
    ///     lea r11, [body]
    ///     call WISH
    ///     ret
    ///     cmp rsp, fs:[0x70]          ; the function's own check, where a refused wish goes on
    ///     jae body
    ///     jmp fail
    /// ```
    pub fn wish(&mut self, guard: &Guard, bytes: i32, own: i32, wish: u64) -> (u64, u64) {
        let start = self.code.align();
        self.check_frame(bytes, guard.pass);
        quick_split(&mut self.code, bytes, guard.pass, wish);
        let own_check = self.code.here();
        self.check_frame(own, guard.pass);
        self.code.jump(guard.fail);
        (start, own_check)
    }

    /// Has one of the runtime's routines run a function: `lea r11, [function]; jmp routine`.
    pub fn large_entrance(&mut self, function: u64, fnptr: u64) -> u64 {
        let start = self.code.align();
        self.code.lea(R11, global(function));
        self.code.jump(fnptr);
        start
    }

    /// Stands in for a prologue's comparison, with one that covers `bytes`.
    pub fn frame_guard(&mut self, guard: &Guard, bytes: i32) -> u64 {
        let start = self.code.align();
        self.code.copy(&guard.between);
        self.check_frame(bytes, guard.pass);
        self.code.jump(guard.fail);
        start
    }

    /// Stands in for a prologue's slow path, which ends in `call`, with one that asks for `bytes`.
    pub fn slow_path(&mut self, before: &[Instruction], call: &Instruction, bytes: i32) -> u64 {
        let code = &mut self.code;
        let start = code.align();
        code.copy(before);
        code.set(R10D, bytes as u32);
        code.call(self.image.runtime.morestack);
        code.ret();
        code.jump(call.next_ip() + 1);
        start
    }

    /// Stands in for an alloca's comparison, with one that no size can wrap around, and that keeps
    /// `margin` bytes above the limit for what the function pushes afterwards. With `is_own_stack`,
    /// an alloca on a foreign stack always passes.
    ///
    /// ```text
    ///     cmp reg, rsp
    ///     ja fail
    ///     cmp reg, fs:[0x70]          ; with a margin, once more for reg - MARGIN
    ///     jae pass
    ///     jmp fail
    /// ```
    pub fn alloca_guard(&mut self, guard: &Guard, margin: i32, is_own_stack: Option<u64>) -> u64 {
        let (code, limit) = (&mut self.code, self.image.runtime.tcb.limit());
        let [pass, mut fail] = [guard.pass, guard.fail].map(|target| {
            if guard.between.is_empty() {
                return target;
            }
            let start = code.align();
            code.copy(&guard.between);
            code.jump(target);
            start
        });
        if let Some(is_own_stack) = is_own_stack {
            let on_own_stack = std::mem::replace(&mut fail, code.align());
            code.call(is_own_stack);
            code.branch(Code::Je_rel32_64, on_own_stack);
            code.jump(pass);
        }
        let register = guard.register();
        let start = code.align();
        code.compare(register, RSP);
        code.branch(JA, fail);
        code.compare_with_memory(register, limit);
        if margin > 0 {
            code.branch(JB, fail);
            code.lea(register, at(register, -margin));
            code.compare_with_memory(register, limit);
            code.lea(register, at(register, margin));
        }
        code.branch(JAE, pass);
        code.jump(fail);
        start
    }

    /// Stands in for the end of a long jump, and lets the runtime find the target's segment.
    ///
    /// ```text
    ///     MOVED
    ///     mov r11, TARGET             ; the operand of the jump
    ///     mov r10d, 0
    ///     jmp __stacklet_resume
    /// ```
    pub fn long_jump(&mut self, moved: &[Instruction], jump: &Instruction, resume: u64) -> u64 {
        let mut load = *jump;
        load.set_code(Code::Mov_r64_rm64);
        load.set_op1_kind(jump.op0_kind());
        load.set_op1_register(jump.op0_register());
        load.set_op0_kind(OpKind::Register);
        load.set_op0_register(R11);

        let code = &mut self.code;
        let start = code.align();
        code.copy(moved);
        code.copy(&[load]);
        code.set(R10D, 0);
        code.jump(resume);
        start
    }

    fn check_frame(&mut self, bytes: i32, pass: u64) {
        let limit = self.image.runtime.tcb.limit();
        if bytes == 0 {
            self.code.compare_with_memory(RSP, limit);
        } else {
            self.code.lea(R11, at(RSP, -bytes));
            self.code.compare_with_memory(R11, limit);
        }
        self.code.branch(JAE, pass);
    }
}
