//! Parses a conversion specification, and fetches its arguments.

use crate::cursor::{Cursor, Input, Length};
use crate::entry::VaList;
use crate::errno::{EINVAL, EOVERFLOW};
use core::ffi::{c_char, c_int};

/// A width or precision as the format gives it.
#[derive(Clone, Copy, PartialEq)]
enum Amount {
    Absent,
    Fixed(usize),
    /// `*`, or `*3$` with the number of the argument.
    Argument(Option<usize>),
}

impl Amount {
    fn parse(format: &mut Cursor) -> Self {
        if format.eat(b'*') {
            return Self::Argument(format.argument_number());
        }
        format.number().map_or(Self::Absent, Self::Fixed)
    }
}

#[derive(Clone, Copy, Default)]
pub struct Flags {
    pub left: bool,
    pub plus: bool,
    pub space: bool,
    pub alternate: bool,
    pub zero: bool,
}

/// What follows a `%`, before any argument is read.
struct Directive {
    number: Option<usize>,
    flags: Flags,
    width: Amount,
    precision: Amount,
    length: Length,
    conversion: u8,
}

impl Directive {
    fn parse(format: &mut Cursor) -> Option<Self> {
        let number = format.argument_number();
        let mut flags = Flags::default();
        while let Some(flag) = format.take_if(|byte| b"-+ #0'I".contains(&byte)) {
            match flag {
                b'-' => flags.left = true,
                b'+' => flags.plus = true,
                b' ' => flags.space = true,
                b'#' => flags.alternate = true,
                b'0' => flags.zero = true,
                // The "C" locale has neither grouping nor digits of its own.
                _ => {}
            }
        }
        let width = Amount::parse(format);
        let precision = match format.eat(b'.').then(|| Amount::parse(format)) {
            Some(Amount::Absent) => Amount::Fixed(0),
            given => given.unwrap_or(Amount::Absent),
        };
        let length = format.length();
        let (length, conversion) = match format.next()? {
            wide @ (b'C' | b'S') => (Length::Long, wide.to_ascii_lowercase()),
            conversion => (length, conversion),
        };
        Some(Self {
            number,
            flags,
            width,
            precision,
            length,
            conversion,
        })
    }

    fn class(&self) -> Option<Class> {
        match self.conversion.to_ascii_lowercase() {
            b'a' | b'e' | b'f' | b'g' if self.length == Length::LongLong => Some(Class::LongDouble),
            b'a' | b'e' | b'f' | b'g' => Some(Class::Double),
            _ => b"diuoxXbBcspn"
                .contains(&self.conversion)
                .then_some(Class::Word),
        }
    }
}

/// How an argument is passed.
#[derive(Clone, Copy)]
enum Class {
    Word,
    Double,
    LongDouble,
}

impl Class {
    unsafe fn fetch(self, list: &mut VaList) -> u128 {
        match self {
            Self::Word => list.word().into(),
            Self::Double => list.double().to_bits().into(),
            Self::LongDouble => list.long_double(),
        }
    }
}

/// One conversion, ready to print.
pub struct Spec {
    pub flags: Flags,
    pub width: usize,
    pub precision: Option<usize>,
    pub length: Length,
    pub conversion: u8,
    /// The bits of the argument, if the conversion takes one.
    pub value: u128,
}

impl Spec {
    pub fn sign(&self, negative: bool) -> &'static [u8] {
        match self.flags {
            _ if negative => b"-",
            Flags { plus: true, .. } => b"+",
            Flags { space: true, .. } => b" ",
            _ => b"",
        }
    }
}

/// A format and the arguments that it describes.
pub struct Arguments<'a> {
    pub format: *const c_char,
    pub list: &'a mut VaList,
}

impl Arguments<'_> {
    /// Reads what follows a `%`.
    pub unsafe fn next_spec(&mut self, format: &mut Cursor) -> Result<Spec, c_int> {
        let directive = Directive::parse(format).ok_or(EINVAL)?;
        let Directive {
            mut flags,
            length,
            conversion,
            ..
        } = directive;
        let width = self.amount(directive.width)?.unwrap_or(0);
        flags.left |= width < 0;
        let precision = self
            .amount(directive.precision)?
            .and_then(|amount| amount.try_into().ok());
        let value = directive
            .class()
            .map_or(0, |class| self.fetch(class, directive.number));
        Ok(Spec {
            flags,
            width: width.unsigned_abs() as usize,
            precision,
            length,
            conversion,
            value,
        })
    }

    unsafe fn amount(&mut self, amount: Amount) -> Result<Option<c_int>, c_int> {
        match amount {
            Amount::Absent => Ok(None),
            Amount::Fixed(amount) => amount.try_into().map(Some).map_err(|_| EOVERFLOW),
            Amount::Argument(number) => Ok(Some(self.fetch(Class::Word, number) as c_int)),
        }
    }

    unsafe fn fetch(&mut self, class: Class, number: Option<usize>) -> u128 {
        let Some(number) = number else {
            return class.fetch(self.list);
        };
        let mut list = self.list.clone();
        for earlier in 1..number {
            self.class_of(earlier).fetch(&mut list);
        }
        class.fetch(&mut list)
    }

    /// Searches the format anew each time: numbered arguments are few, and this needs no memory.
    unsafe fn class_of(&self, number: usize) -> Class {
        let mut format = Cursor::new(self.format);
        while let Some(byte) = format.next() {
            if byte == b'%'
                && let Some(directive) = Directive::parse(&mut format)
                && directive.number == Some(number)
                && let Some(class) = directive.class()
            {
                return class;
            }
        }
        Class::Word
    }
}
