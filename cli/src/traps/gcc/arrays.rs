//! Tells gcc's calls for variable-length arrays from its calls for `alloca`, within one function.
//!
//! Both call one routine, so the assembly does not say. gcc's dump of its `expand` pass does: it
//! shows each statement with the instructions made from it. With `-dP` the assembly shows the same
//! instructions in comments, and the two are matched by number or by place in the source.

use super::ARRAY_BUILTIN;

/// The pass to dump.
pub const DUMP: &str = "rtl-expand-details";
/// The other flags of that run, which repeats one whose warnings the user has seen. Cross-jumping
/// could make one call of an array's and an alloca's.
pub const FLAGS: [&str; 3] = ["-dP", "-fno-crossjumping", "-w"];

/// A call instruction, as gcc prints it: `(call_insn NUMBER ... "FILE":LINE:COLUMN ...`.
#[derive(Clone, Copy)]
pub struct Call<'a> {
    number: &'a str,
    place: Option<&'a str>,
}

impl<'a> Call<'a> {
    /// The first in `text`.
    pub fn read(text: &'a str) -> Option<Self> {
        let (_, call) = text.split_once("(call_insn")?;
        let mut words = call.split(' ').skip(1);
        Some(Self {
            number: words.next()?,
            // Of the file's name, the last word will do.
            place: words.find(|word| word.contains("\":")),
        })
    }
}

/// The calls of one function.
#[derive(Default)]
pub struct Sites<'a> {
    arrays: Vec<Call<'a>>,
    allocas: Vec<Call<'a>>,
    /// All but the arrays'.
    others: Vec<Call<'a>>,
}

impl<'a> Sites<'a> {
    /// Reads the function's part of the dump.
    pub fn read(dump: &'a str) -> Self {
        let mut sites = Self::default();
        for section in dump.split("\n;; ") {
            let statement = section.lines().next().unwrap_or_default();
            if statement.contains(&format!("{ARRAY_BUILTIN} (")) {
                sites.arrays.extend(Call::read(section));
            } else if statement.contains("alloca (") {
                sites.allocas.extend(Call::read(section));
            }
        }
        let starts = dump.match_indices("(call_insn");
        let calls = starts.filter_map(|(at, _)| Call::read(&dump[at..]));
        sites.others = calls.filter(|call| !sites.has_array(*call)).collect();
        sites
    }

    fn has_array(&self, call: Call<'_>) -> bool {
        self.arrays.iter().any(|it| it.number == call.number)
    }

    /// Whether `call` was made for an array. `allocates` says that it names the runtime's routine, which
    /// a call through a register does not.
    ///
    /// The copies in an unrolled loop have new numbers, and are known by their place. All that a macro
    /// expands to has one place, which then proves nothing.
    pub fn is_for_array(&self, call: Call<'_>, allocates: bool) -> bool {
        let is_there = |it: &Call<'_>| it.place == call.place;
        let rivals = if allocates {
            &self.allocas
        } else {
            &self.others
        };
        self.has_array(call)
            || call.place.is_some()
                && self.arrays.iter().any(is_there)
                && !rivals.iter().any(is_there)
    }
}
