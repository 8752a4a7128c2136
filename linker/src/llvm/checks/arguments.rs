//! Roughly where a function's named arguments are passed.

use crate::llvm::ir::{Class, Function, Type, convention};

const INTEGER_REGISTERS: u64 = 6;
const VECTOR_REGISTERS: u64 = 8;
/// What a Windows caller sets aside for the four register arguments.
const HOME_BYTES: u64 = 32;

#[derive(Default)]
pub struct Arguments {
    /// Words that go in general registers while those last.
    pub integers: u64,
    vectors: u64,
    /// Bytes that go on the stack in any case, and the most padding there can be.
    memory: u64,
    is_windows: bool,
}

impl Arguments {
    pub fn of(function: Function<'_>) -> Self {
        let mut arguments = Self {
            is_windows: function.convention() == convention::WINDOWS,
            ..Self::default()
        };
        for (index, parameter) in function.parameters().into_iter().enumerate() {
            match function.passed_by_value(index) {
                Some((bytes, alignment)) => arguments.add_memory(bytes, alignment),
                None => arguments.add(parameter.type_of()),
            }
        }
        arguments
    }

    fn add(&mut self, passed: Type<'_>) {
        let bytes = passed.bytes();
        match passed.class() {
            Class::Integer if bytes <= 8 => self.integers += 1,
            Class::Integer => {
                // It may leave a register unused, and start at a multiple of 16.
                self.integers += bytes.div_ceil(8);
                self.memory += 16;
            }
            Class::Float if bytes <= 16 => self.vectors += 1,
            Class::Float | Class::X87 => self.add_memory(bytes, bytes.next_power_of_two()),
            Class::Aggregate(members) => members.into_iter().for_each(|member| self.add(member)),
        }
    }

    fn add_memory(&mut self, bytes: u64, alignment: u64) {
        self.memory += bytes.next_multiple_of(8) + alignment.saturating_sub(8);
    }

    /// No fewer bytes than they take on the stack, in whole words.
    pub fn stack_bytes(&self) -> u64 {
        if self.is_windows {
            return HOME_BYTES.max(8 * (self.integers + self.vectors) + self.memory);
        }
        let integers = self.integers.saturating_sub(INTEGER_REGISTERS);
        let vectors = self.vectors.saturating_sub(VECTOR_REGISTERS);
        self.memory + 8 * integers + 24 * vectors
    }
}
