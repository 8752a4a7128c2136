//! The whole image, with a frame for every place where code is entered.

use std::collections::{BTreeSet, HashMap};
use std::ops::Range;

use iced_x86::InstructionInfoFactory;

use crate::Error;
use crate::entries::Entries;
use crate::flow::Flow;
use crate::frame::{Callee, Cause, Frame, Use};
use crate::image::Image;
use crate::pads::Pads;
use crate::pointers::Pointers;
use crate::sweep::Sweep;

/// What is known about the image before any path is followed.
pub struct Code<'a> {
    pub image: Image<'a>,
    pub sweep: Sweep,
    pub pointers: Pointers,
    pub pads: Pads,
    pub entries: Entries,
    /// Where paths may meet, sorted.
    block_starts: Vec<u64>,
    /// For each function that has a cold part, that part. Both are indices into the image's.
    cold_parts: HashMap<usize, usize>,
}

impl<'a> Code<'a> {
    fn new(image: Image<'a>) -> Result<Self, Error> {
        let sweep = Sweep::new(&image);
        let pointers = Pointers::find(&image, &sweep)?;
        let pads = Pads::find(&image)?;
        let entries = Entries::find(&image, &sweep, &pointers);
        let mut block_starts = sweep.targets.clone();
        block_starts.extend(&pointers.labels);
        block_starts.extend(pads.all());
        block_starts.sort();

        // Static functions may share a name. Their cold parts then come in the same order.
        let mut by_name: HashMap<&str, Vec<usize>> = HashMap::new();
        for (index, function) in image.functions.iter().enumerate().rev() {
            if let Some(parent) = function.cold_part_of() {
                by_name.entry(parent).or_default().push(index);
            }
        }
        let cold_parts = (image.functions.iter().enumerate())
            .filter_map(|(index, function)| Some((index, by_name.get_mut(function.name)?.pop()?)))
            .collect();
        Ok(Self {
            image,
            sweep,
            pointers,
            pads,
            entries,
            block_starts,
            cold_parts,
        })
    }

    pub fn starts_block(&self, address: u64) -> bool {
        self.block_starts.binary_search(&address).is_ok()
    }

    pub fn next_block(&self, after: u64) -> u64 {
        let index = self.block_starts.partition_point(|&start| start <= after);
        self.block_starts.get(index).copied().unwrap_or(u64::MAX)
    }

    /// Where the run of code that holds `address` ends, whether it has a name or not.
    pub fn end_of_function(&self, address: u64) -> u64 {
        if let Some(function) = self.image.function(address) {
            return function.range.end;
        }
        let functions = &self.image.functions;
        let next = functions.get(functions.partition_point(|f| f.range.start <= address));
        let end = address + self.image.bytes(address).len() as u64;
        next.map_or(end, |next| next.range.start.min(end))
    }

    /// Whether `label` is in the function that holds `entry`, or in a cold part of that name.
    pub fn same_function(&self, entry: u64, label: u64) -> bool {
        let functions = self.image.function(entry).zip(self.image.function(label));
        functions.is_some_and(|(ours, theirs)| {
            ours.range == theirs.range || theirs.cold_part_of() == Some(ours.name)
        })
    }

    /// Whether a call or a jump to `target` is one through a pointer, in disguise:
    /// `call 1f; ...; 1: mov [rsp], reg; ret`.
    pub fn is_retpoline(&self, target: u64) -> bool {
        if !self.image.bytes(target).starts_with(&[0xe8]) {
            return false;
        }
        let inner = self.image.instruction(target).near_branch_target();
        matches!(self.image.bytes(inner), [0x48 | 0x4c, 0x89, mod_rm, 0x24, 0xc3, ..] if mod_rm & 0xc7 == 0x04)
    }

    /// How many comparisons with the limit the function that holds `entry` has.
    pub fn checks_in(&self, entry: u64) -> usize {
        self.parts(entry).map(|part| self.sweep.checks(part)).sum()
    }

    /// The labels whose address is taken, in the function that holds `entry`.
    pub fn labels_of(&self, entry: u64) -> Vec<u64> {
        self.parts(entry)
            .flat_map(|part| self.pointers.labels.range(part))
            .copied()
            .collect()
    }

    /// The function that holds `entry`, and its cold part.
    fn parts(&self, entry: u64) -> impl Iterator<Item = Range<u64>> {
        let function = self.image.function_index(entry);
        let cold = function.and_then(|function| self.cold_parts.get(&function).copied());
        function
            .into_iter()
            .chain(cold)
            .map(|part| self.image.functions[part].range.clone())
    }
}

pub struct Program<'a> {
    pub code: Code<'a>,
    pub frames: Vec<Frame>,
    /// The unchecked code of a port whose address is taken, and that does not return to a caller.
    pub trampolines: BTreeSet<u64>,
    /// The calls that no thunk may take, since the limit is not their stack's.
    pub after_switch: BTreeSet<u64>,
    by_entry: HashMap<u64, usize>,
}

impl<'a> Program<'a> {
    pub fn analyse(bytes: &'a [u8]) -> Result<Self, Error> {
        let code = Code::new(Image::parse(bytes)?)?;
        let image = &code.image;
        let whole = image
            .functions
            .iter()
            .filter(|f| f.cold_part_of().is_none());
        let mut queue: BTreeSet<u64> = whole.map(|function| function.range.start).collect();
        queue.extend(code.pointers.functions.keys().chain(image.entries.keys()));
        queue.extend(&code.entries.handlers);
        queue.retain(|entry| {
            !code.entries.startup.contains(entry) || image.entries.contains_key(entry)
        });

        let (mut frames, mut by_entry) = (Vec::new(), HashMap::new());
        let mut info = InstructionInfoFactory::new();
        while let Some(entry) = queue.pop_first() {
            by_entry.insert(entry, frames.len());
            let mut frame = Flow::analyse(&code, &mut info, entry);
            if code.pointers.patchable.contains(&entry) {
                frame.allow_for_patches(image.runtime.patched);
            }
            queue.extend(frame.uses.iter().filter_map(|used| match used.callee {
                Callee::Direct(target) if !by_entry.contains_key(&target) => Some(target),
                _ => None,
            }));
            frames.push(frame);
        }
        let after_switch = frames.iter().flat_map(|frame| &frame.after_switch);
        let mut program = Self {
            after_switch: after_switch.copied().collect(),
            trampolines: BTreeSet::new(),
            code,
            frames,
            by_entry,
        };
        let targets = program.pointer_targets();
        program.trampolines = targets.filter(|&it| program.is_trampoline(it)).collect();
        Ok(program)
    }

    fn is_trampoline(&self, entry: u64) -> bool {
        let (image, runtime) = (self.image(), &self.image().runtime);
        let is_kernels =
            runtime.is_port && !runtime.text.contains(&entry) && !self.is_checked(entry);
        let function = image.function(entry).filter(|_| is_kernels);
        function
            .zip(self.frame(entry))
            .is_some_and(|(function, frame)| {
                let undecodable = |used: &Use| used.callee == Callee::Unbounded(Cause::Undecodable);
                !self.code.sweep.returns(image, entry)
                    || frame.foreign_exit.is_some()
                    || (!function.is_typed && frame.uses.iter().any(undecodable))
            })
    }

    /// Whether the code at `entry` starts with a check.
    pub fn is_checked(&self, entry: u64) -> bool {
        (self.frame(entry)).is_some_and(|frame| frame.prologue.is_some() || frame.split.is_some())
    }

    pub fn image(&self) -> &Image<'a> {
        &self.code.image
    }

    /// The index of the frame for `entry`. Every function and every direct callee has one.
    pub fn index(&self, entry: u64) -> Option<usize> {
        self.by_entry.get(&entry).copied()
    }

    pub fn frame(&self, entry: u64) -> Option<&Frame> {
        Some(&self.frames[self.index(entry)?])
    }

    /// The functions that a call through a pointer may reach.
    ///
    /// The runtime and the kernel take the addresses of their own entry points to install or
    /// compare them. Those are left out, but not `longjmp` and its like, which programs call.
    pub fn pointer_targets(&self) -> impl Iterator<Item = u64> {
        let image = self.image();
        self.code
            .pointers
            .functions
            .keys()
            .copied()
            .filter(|target| {
                let name = image.function(*target).map_or("", |function| function.name);
                let internal = image.runtime.text.contains(target) && name.contains("stacklet");
                let Entries { handlers, startup } = &self.code.entries;
                let is_entered = [handlers, startup, &self.trampolines]
                    .iter()
                    .any(|it| it.contains(target));
                !internal && !is_entered && !image.entries.contains_key(target)
            })
    }
}
