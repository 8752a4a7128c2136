//! The machine code that repairs add to `.stacklet.thunks`.
//!
//! No thunk has a frame or stays on the stack: each ends in a jump.

use iced_x86::{ConditionCode, Instruction, Register};

use super::patch::{INT3, JMP};
use crate::image::Image;
use crate::step::LIMIT;

const CALL: &[u8] = &[0xe8];
const JA: &[u8] = &[0x0f, 0x87];
const JAE: &[u8] = &[0x0f, 0x83];
const JB: &[u8] = &[0x0f, 0x82];
const RET: &[u8] = &[0xc3];
const MOV_R10D: &[u8] = &[0x41, 0xba];
const MOV_R11D: &[u8] = &[0x41, 0xbb];
const MOV_R11_FROM_RIP: &[u8] = &[0x4c, 0x8b, 0x1d];
const LEA_R11_FROM_RIP: &[u8] = &[0x4c, 0x8d, 0x1d];
const MOV_RAX_R10: &[u8] = &[0x4c, 0x89, 0xd0];
const MOV_R10_RAX: &[u8] = &[0x49, 0x89, 0xc2];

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
        let limit_is_first = crate::step::limit_operand(&compare)? == 0;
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

    fn register(&self) -> Register {
        match self.compare.op0_register() {
            Register::None => self.compare.op1_register(),
            register => register,
        }
    }
}

pub fn is_movable(instruction: &Instruction) -> bool {
    instruction.flow_control() == iced_x86::FlowControl::Next
}

pub struct Thunks<'a> {
    image: &'a Image<'a>,
    pub bytes: Vec<u8>,
}

impl<'a> Thunks<'a> {
    pub fn new(image: &'a Image<'a>) -> Self {
        Self {
            image,
            bytes: Vec::new(),
        }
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
        let start = self.begin();
        if entrance.non_split.is_none() {
            self.check_frame(entrance.bytes, entrance.function);
        }
        if entrance.static_chain {
            self.emit(MOV_RAX_R10);
        }
        self.immediate(MOV_R10D, entrance.bytes as u32);
        match entrance.arguments {
            Arguments::Bytes(bytes) => self.immediate(MOV_R11D, bytes),
            Arguments::Setting(address) => self.relative(MOV_R11_FROM_RIP, address),
        }
        self.relative(
            CALL,
            entrance.non_split.unwrap_or(self.image.runtime.morestack),
        );
        self.emit(RET);
        if entrance.static_chain {
            self.emit(MOV_R10_RAX);
        }
        self.relative(&[JMP], entrance.function);
        start
    }

    /// What a pointer to an unbounded function leads to: `lea r11, [function]; jmp fnptr`.
    pub fn large_entrance(&mut self, function: u64, fnptr: u64) -> u64 {
        let start = self.begin();
        self.relative(LEA_R11_FROM_RIP, function);
        self.relative(&[JMP], fnptr);
        start
    }

    /// Stands in for a prologue's comparison, with one that covers `bytes`.
    pub fn frame_guard(&mut self, guard: &Guard, bytes: i32) -> u64 {
        let start = self.begin();
        guard.between.iter().for_each(|moved| self.copy(moved));
        self.check_frame(bytes, guard.pass);
        self.relative(&[JMP], guard.fail);
        start
    }

    /// Stands in for a prologue's slow path, which ends in `call`, with one that asks for `bytes`.
    pub fn slow_path(&mut self, before: &[Instruction], call: &Instruction, bytes: i32) -> u64 {
        let start = self.begin();
        before.iter().for_each(|moved| self.copy(moved));
        self.immediate(MOV_R10D, bytes as u32);
        self.relative(CALL, self.image.runtime.morestack);
        self.emit(RET);
        self.relative(&[JMP], call.next_ip() + 1);
        start
    }

    /// Stands in for an alloca's comparison, with one that no size can wrap around, and that keeps
    /// `margin` bytes above the limit for what the function pushes afterwards.
    ///
    /// ```text
    ///     cmp reg, rsp
    ///     ja fail
    ///     cmp reg, fs:[0x70]          ; with a margin, once more for reg - MARGIN
    ///     jae pass
    ///     jmp fail
    /// ```
    pub fn alloca_guard(&mut self, guard: &Guard, margin: i32) -> u64 {
        let [pass, fail] = [guard.pass, guard.fail].map(|target| {
            if guard.between.is_empty() {
                return target;
            }
            let start = self.begin();
            guard.between.iter().for_each(|moved| self.copy(moved));
            self.relative(&[JMP], target);
            start
        });
        let register = guard.register();
        let start = self.begin();
        self.operation(0x3b, register, 0xc4);
        self.relative(JA, fail);
        self.compare_with_limit(register);
        if margin > 0 {
            self.relative(JB, fail);
            self.lea(register, register, -margin);
            self.compare_with_limit(register);
            self.lea(register, register, margin);
        }
        self.relative(JAE, pass);
        self.relative(&[JMP], fail);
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
        let start = self.begin();
        moved.iter().for_each(|moved| self.copy(moved));
        // `jmp r/m64` is ff /4, and `mov r11, r/m64` is REX.WR 8b /3.
        let bytes = &self.image.bytes(jump.ip())[..jump.len()];
        let opcode = bytes.iter().position(|&byte| byte == 0xff).unwrap_or(0);
        let (prefixes, rex) = match &bytes[..opcode] {
            [prefixes @ .., rex @ 0x40..=0x4f] => (prefixes, *rex),
            prefixes => (prefixes, 0),
        };
        self.bytes.extend(
            prefixes
                .iter()
                .filter(|prefix| matches!(prefix, 0x64 | 0x65 | 0x67)),
        );
        self.emit(&[rex | 0x4c, 0x8b, bytes[opcode + 1] & 0xc7 | 3 << 3]);
        if jump.is_ip_rel_memory_operand() {
            self.relative(&[], jump.ip_rel_memory_address());
        } else {
            self.emit(&bytes[opcode + 2..]);
        }
        self.immediate(MOV_R10D, 0);
        self.relative(&[JMP], resume);
        start
    }

    fn check_frame(&mut self, bytes: i32, pass: u64) {
        self.lea(Register::R11, Register::RSP, -bytes);
        self.compare_with_limit(Register::R11);
        self.relative(JAE, pass);
    }

    fn compare_with_limit(&mut self, register: Register) {
        self.emit(&[0x64]);
        self.operation(0x3b, register, 0x04);
        self.immediate(&[0x25], LIMIT as u32);
    }

    fn lea(&mut self, to: Register, base: Register, offset: i32) {
        let (to, base) = (to.number() as u8, base.number() as u8);
        let rex = 0x48 | (to >> 3) << 2 | base >> 3;
        self.immediate(
            &[rex, 0x8d, 0x84 | (to & 7) << 3, 0x20 | base & 7],
            offset as u32,
        );
    }

    /// A 64-bit `opcode` on `register` and the operand that the rest of `mod_rm` selects.
    fn operation(&mut self, opcode: u8, register: Register, mod_rm: u8) {
        let number = register.number() as u8;
        self.emit(&[
            0x48 | (number >> 3) << 2,
            opcode,
            mod_rm | (number & 7) << 3,
        ]);
    }

    /// Copies an instruction that does not branch, and keeps its operand where it was.
    fn copy(&mut self, instruction: &Instruction) {
        let start = self.bytes.len();
        self.emit(&self.image.bytes(instruction.ip())[..instruction.len()]);
        if instruction.is_ip_rel_memory_operand() {
            let mut decoder = self.image.decoder(instruction.ip());
            let decoded = decoder.decode();
            let field = start + decoder.get_constant_offsets(&decoded).displacement_offset();
            let distance = instruction
                .ip_rel_memory_address()
                .wrapping_sub(self.here());
            self.bytes[field..field + 4].copy_from_slice(&(distance as u32).to_le_bytes());
        }
    }

    fn begin(&mut self) -> u64 {
        self.bytes
            .resize(self.bytes.len().next_multiple_of(16), INT3);
        self.here()
    }

    fn here(&self) -> u64 {
        self.image
            .runtime
            .thunks
            .start
            .wrapping_add(self.bytes.len() as u64)
    }

    fn emit(&mut self, bytes: &[u8]) {
        self.bytes.extend_from_slice(bytes);
    }

    fn immediate(&mut self, opcode: &[u8], value: u32) {
        self.emit(opcode);
        self.emit(&value.to_le_bytes());
    }

    fn relative(&mut self, opcode: &[u8], target: u64) {
        let end = self.here().wrapping_add(opcode.len() as u64 + 4);
        self.immediate(opcode, target.wrapping_sub(end) as u32);
    }
}
