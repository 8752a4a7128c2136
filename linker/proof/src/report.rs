//! What the proof says about an image that it accepts.

use std::fmt;

use crate::frame::Cause;
use crate::margin::INTERRUPT_FRAME;

/// The result of a proof. Its `Display` shows the deepest chains and their margins.
#[derive(Debug)]
pub struct Report {
    pub(crate) checked: usize,
    pub(crate) unchecked: usize,
    pub(crate) reserve: u64,
    pub(crate) needed: u64,
    pub(crate) deepest: Chain,
    pub(crate) fixed: Vec<FixedStack>,
    pub(crate) trap: Option<Trap>,
    /// The code that runs before there is a limit.
    pub(crate) startup: Vec<String>,
    pub(crate) large_stack: u64,
    /// What lies under the large stack, before a guard. 0 if the platform has no guards.
    pub(crate) guarded_reserve: u64,
    pub(crate) on_large_stack: Vec<(String, Cause)>,
    /// The functions that switch stacks in a way that the runtime has not vouched for.
    pub(crate) switching: Vec<String>,
}

impl Report {
    /// The bytes under every limit in the image.
    pub fn reserve(&self) -> u64 {
        self.reserve
    }

    /// How many of them the deepest chain can use.
    pub fn needed(&self) -> u64 {
        self.needed
    }
}

/// A system stack or an IST stack, as one function enters it.
#[derive(Debug)]
pub struct FixedStack {
    pub function: String,
    pub bytes: u64,
    pub needed: u64,
    pub chain: Chain,
}

/// The deepest of the handlers that run on whatever stack they find.
#[derive(Debug)]
pub struct Trap {
    pub handlers: usize,
    pub function: String,
    pub bytes: i64,
    pub chain: Chain,
}

/// Calls, from the outermost, with the bytes that each adds.
#[derive(Debug)]
pub struct Chain(pub Vec<Link>);

#[derive(Debug)]
pub struct Link {
    pub bytes: i64,
    pub function: String,
    pub line: Option<String>,
    pub remark: Option<&'static str>,
}

impl fmt::Display for Chain {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for link in &self.0 {
            write!(f, "{:>8}  {}", link.bytes, link.function)?;
            if let Some(line) = &link.line {
                write!(f, " at {line}")?;
            }
            match link.remark {
                Some(remark) => writeln!(f, " ({remark})")?,
                None => writeln!(f)?,
            }
        }
        Ok(())
    }
}

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self {
            checked,
            unchecked,
            reserve,
            needed,
            ..
        } = self;
        writeln!(
            f,
            "Proved: {checked} checked and {unchecked} unchecked functions.\n"
        )?;
        let margin = reserve - needed;
        writeln!(
            f,
            "Reserve: {reserve} bytes. Deepest chain: {needed} bytes. Margin: {margin} bytes."
        )?;
        write!(f, "{}", self.deepest)?;

        if let Some(Trap {
            handlers,
            function,
            bytes,
            chain,
        }) = &self.trap
        {
            writeln!(
                f,
                "\nHandlers: {handlers}. Every chain counts {bytes} bytes for the deepest, {function}."
            )?;
            write!(f, "{INTERRUPT_FRAME:>8}  the CPU's frame\n{chain}")?;
        }

        // Many interrupt stubs share a stack, and only the deepest is of interest.
        let mut fixed: Vec<_> = self.fixed.iter().collect();
        fixed.sort_by_key(|stack| (stack.bytes, u64::MAX - stack.needed));
        fixed.dedup_by_key(|stack| stack.bytes);
        for FixedStack {
            function,
            bytes,
            needed,
            chain,
        } in fixed
        {
            let margin = bytes - needed;
            write!(f, "\nStack entered by {function}: {bytes} bytes. ")?;
            write!(
                f,
                "Deepest chain: {needed} bytes. Margin: {margin} bytes.\n{chain}"
            )?;
        }

        let Self {
            large_stack,
            guarded_reserve,
            ..
        } = self;
        match guarded_reserve {
            _ if self.on_large_stack.is_empty() => {}
            0 => writeln!(
                f,
                "\nAssumed to fit the large stack of {large_stack} bytes, which this platform does not guard:"
            )?,
            more => writeln!(
                f,
                "\nStopped by a guard, past the large stack of {large_stack} bytes and {more} more:"
            )?,
        }
        for (function, cause) in &self.on_large_stack {
            writeln!(f, "  {function}: its chain {}", cause.describe())?;
        }
        if !self.startup.is_empty() {
            writeln!(f, "\nAssumed to be start-up code, with a stack of its own:")?;
        }
        for function in &self.startup {
            writeln!(f, "  {function}")?;
        }
        if !self.switching.is_empty() {
            writeln!(
                f,
                "\nAssumed to set the limit of, or to fit, the stack that they switch to:"
            )?;
        }
        self.switching
            .iter()
            .try_for_each(|function| writeln!(f, "  {function}"))
    }
}
