//! What the proof knows about the registers at one instruction, whichever path led there.

use iced_x86::Register;

use crate::place::Place;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Value {
    Unknown,
    /// Unknown, but the same as in every other place with this mark. An instruction's address is
    /// the mark of what it copied.
    Copy(u64),
    Constant(u64),
    /// A number from 0 up to this.
    AtMost(u64),
    /// The size that the latest alloca asks for.
    RequestedSize,
    Stack(Place),
    /// The address that the latest alloca asks for, plus so much. See [`Request`].
    Requested(i64),
    /// The address of a table of pointers to code, plus something: an entry's address if the
    /// entries are absolute, and its target if they are relative.
    InTable(u64),
    /// An entry of the table at this address.
    FromTable(u64),
}

/// What comparisons have shown about the address that an alloca asks for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Request {
    /// The stack pointer that the size was taken from.
    pub from: Place,
    /// The size, as it was known before it became [`Value::RequestedSize`].
    pub size: Value,
    /// Whether it is known not to lie above that, as it does when the size wraps.
    pub below: bool,
    /// How far above the limit it lies.
    pub floor: Option<i64>,
}

impl Request {
    /// The place that is `offset` from the address, once that is known to be above the limit.
    pub fn place(self, offset: i64) -> Option<Place> {
        Some(self.from.above_limit(self.floor?).offset(offset))
    }

    fn join(self, other: Self, patient: bool) -> Option<Self> {
        let level = |request: Self| (request.from.origin, request.from.most);
        (level(self) == level(other) && (patient || self.from == other.from)).then(|| Self {
            from: self.from.hull(other.from),
            size: if self.size == other.size {
                self.size
            } else {
                Value::Unknown
            },
            below: self.below && other.below,
            floor: self.floor.min(other.floor),
        })
    }
}

/// `value`, without reference to the request that it may depend on.
fn settle(value: Value, request: Option<Request>) -> Value {
    match value {
        Value::Requested(offset) => {
            let place = request.and_then(|request| request.place(offset));
            place.map_or(Value::Unknown, Value::Stack)
        }
        Value::RequestedSize => Value::Unknown,
        _ => value,
    }
}

/// What the flags say: how `value` compares with something else.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Comparison {
    pub address: u64,
    pub value: Value,
    pub with: Operand,
    /// Whether `value` was the second operand.
    pub swapped: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Operand {
    Limit,
    StackPointer,
    /// The size that an alloca has just subtracted from `value`.
    Size,
    /// This register, while `value` is a constant.
    Register(Register),
}

/// What a check has established: `bytes` below the function's return address are above the limit.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Cover {
    pub bytes: i64,
    /// Whether the large stack lies below those bytes, too.
    pub large: bool,
}

/// How often a state may change before it gives up on stack addresses that keep moving.
const PATIENCE: u8 = 12;

#[derive(Clone, Debug)]
pub struct State {
    pub sp: Place,
    /// The general registers. The entry for `rsp` is not used.
    registers: [Value; 16],
    /// Words of the frame that hold a spilled value of interest.
    pub slots: Vec<(Place, Value)>,
    pub cover: Option<Cover>,
    pub request: Option<Request>,
    pub flags: Option<Comparison>,
    /// Whether `r10` may still hold what the caller put there.
    pub incoming_r10: bool,
    /// Whether `r10` and `r11` may not have been written since a call.
    pub stale: [bool; 2],
    /// Whether `stacklet_switch_to` may have changed the limit, while `rsp` has yet to follow.
    pub is_switching: bool,
    /// Whether `rsp` may be on another thread's stack, which `sp` stands in for.
    pub has_switched: bool,
    /// Where `rsp` stood on the function's own stack, before inline assembly loaded another.
    pub left: Option<Place>,
    /// How often joins have changed `sp`, and anything.
    changes: [u8; 2],
}

impl State {
    pub fn entry(cover: Option<Cover>) -> Self {
        Self {
            sp: Place::ENTRY,
            registers: [Value::Unknown; 16],
            slots: Vec::new(),
            cover,
            request: None,
            flags: None,
            incoming_r10: cover.is_none(),
            stale: [false; 2],
            is_switching: false,
            has_switched: false,
            left: None,
            changes: [0; 2],
        }
    }

    pub fn get(&self, register: Register) -> Value {
        match register {
            Register::RSP => Value::Stack(self.sp),
            _ if register.is_gpr64() => self.registers[register.number()],
            _ => Value::Unknown,
        }
    }

    /// Sets all of the general register that `register` is part of, which is not `rsp`.
    pub fn set(&mut self, register: Register, value: Value) {
        if register.is_gpr() {
            self.registers[register.full_register().number()] = value;
        }
    }

    /// Forgets the registers that a C call need not keep.
    pub fn clobber(&mut self) {
        use Register::{R8, R9, R10, R11, RAX, RCX, RDI, RDX, RSI};
        for register in [RAX, RCX, RDX, RSI, RDI, R8, R9, R10, R11] {
            self.set(register, Value::Unknown);
        }
        self.flags = None;
        self.incoming_r10 = false;
        self.stale = [true; 2];
    }

    pub fn load(&self, place: Place) -> Value {
        let slot = self.slots.iter().find(|(slot, _)| *slot == place);
        slot.map_or(Value::Unknown, |&(_, value)| value)
    }

    /// Notes a write of `bytes` at `place`. Only places in the fixed part of a frame are tracked.
    pub fn store(&mut self, place: Place, bytes: i64, value: Value) {
        if place.floor.is_some() || place.dynamic {
            return;
        }
        let slack = |place: Place| place.least.map(|least| place.most.wrapping_sub(least));
        self.slots.retain(|&(slot, _)| {
            let distance = slot.most.saturating_sub(place.most);
            slot.origin != place.origin
                || slack(slot) != slack(place)
                || !(-7..bytes).contains(&distance)
        });
        if bytes == 8 && value != Value::Unknown {
            self.slots.push((place, value));
        }
    }

    /// Ends the request, whose check allows for its size only once.
    pub fn close_request(&mut self) {
        let request = self.request.take();
        self.replace(|value| settle(value, request));
    }

    /// Starts on a new alloca, and forgets the one before.
    pub fn start_request(&mut self, from: Place, size: Value) -> Value {
        self.close_request();
        // Paths may meet before the size is used, so all sizes get one name.
        if size != Value::Unknown {
            self.substitute(size, Value::RequestedSize);
        }
        self.request = Some(Request {
            from,
            size,
            below: false,
            floor: None,
        });
        Value::Requested(0)
    }

    /// Makes a mark for the instruction at `address`, and forgets the one from its last run.
    pub fn mark(&mut self, address: u64) -> Value {
        let mark = Value::Copy(address);
        self.substitute(mark, Value::Unknown);

        mark
    }

    /// Replaces every copy of `old`, other than in `rsp`.
    pub fn substitute(&mut self, old: Value, new: Value) {
        self.replace(|value| if value == old { new } else { value });
    }

    fn replace(&mut self, f: impl Fn(Value) -> Value) {
        let slots = self.slots.iter_mut().map(|(_, value)| value);
        self.registers
            .iter_mut()
            .chain(slots)
            .for_each(|value| *value = f(*value));
    }

    /// Takes over what `sure` knows of allocas and saved stack pointers, where the two disagree.
    ///
    /// This state is from a path that may be dead. If it is live, the compiler has no further use
    /// for a value that only the other path has.
    pub fn defer_to(&mut self, sure: &Self) {
        self.close_request();
        self.request = sure.request;
        let defer = |ours: Value, theirs: Value| match (ours, theirs) {
            (Value::Stack(a), Value::Stack(b)) if (a.origin, a.most) == (b.origin, b.most) => ours,
            (_, Value::Stack(_) | Value::Requested(_) | Value::RequestedSize) => theirs,
            _ => ours,
        };
        for (ours, &theirs) in self.registers.iter_mut().zip(&sure.registers) {
            *ours = defer(*ours, theirs);
        }
        for &(slot, theirs) in &sure.slots {
            self.store(slot, 8, defer(self.load(slot), theirs));
        }
    }

    /// Weakens this state until it holds on the paths of `other` too. Says whether it changed.
    pub fn join(&mut self, other: &Self) -> bool {
        let mut changed = false;
        if !self.sp.dynamic && update(&mut self.sp, |sp| sp.hull(other.sp), &mut changed) {
            self.changes[0] += 1;
            if self.changes[0] > PATIENCE {
                self.sp = self.sp.unbounded();
            }
        }
        let patient = self.changes[1] < 4 * PATIENCE;
        let old_request = self.request;
        update(
            &mut self.request,
            |ours| ours?.join(other.request?, patient),
            &mut changed,
        );
        let shares_request = self.request.is_some();
        let join = |ours: Value, theirs: Value| match (
            settle(ours, old_request),
            settle(theirs, other.request),
        ) {
            _ if ours == theirs && shares_request => ours,
            (a, b) if a == b => a,
            // A saved stack pointer is the same but for the allocas above it.
            (Value::Stack(a), Value::Stack(b))
                if patient && (a.origin, a.most) == (b.origin, b.most) =>
            {
                Value::Stack(a.hull(b))
            }
            _ => Value::Unknown,
        };
        for (ours, theirs) in self.registers.iter_mut().zip(&other.registers) {
            if !matches!(ours, Value::Unknown) {
                update(ours, |ours| join(ours, *theirs), &mut changed);
            }
        }
        self.slots.retain_mut(|(slot, ours)| {
            update(ours, |ours| join(ours, other.load(*slot)), &mut changed);
            *ours != Value::Unknown
        });
        let weaker = |(a, b): (Cover, Cover)| Cover {
            bytes: a.bytes.min(b.bytes),
            large: a.large && b.large,
        };
        update(
            &mut self.cover,
            |ours| ours.zip(other.cover).map(weaker),
            &mut changed,
        );
        update(
            &mut self.flags,
            |ours| ours.filter(|_| ours == other.flags),
            &mut changed,
        );
        update(
            &mut self.incoming_r10,
            |ours| ours || other.incoming_r10,
            &mut changed,
        );
        update(
            &mut self.stale,
            |[a, b]| [a || other.stale[0], b || other.stale[1]],
            &mut changed,
        );
        update(
            &mut self.is_switching,
            |ours| ours || other.is_switching,
            &mut changed,
        );
        update(
            &mut self.has_switched,
            |ours| ours || other.has_switched,
            &mut changed,
        );
        update(
            &mut self.left,
            |ours| Some(ours?.hull(other.left?)),
            &mut changed,
        );
        self.changes[1] = self.changes[1].saturating_add(changed.into());
        changed
    }

    /// This state as the first to reach a block.
    pub fn fresh(&self) -> Self {
        Self {
            changes: [0; 2],
            ..self.clone()
        }
    }
}

/// Applies `f` to `value`. If that changes it, sets `changed` and returns true.
fn update<T: Copy + PartialEq>(value: &mut T, f: impl FnOnce(T) -> T, changed: &mut bool) -> bool {
    let old = std::mem::replace(value, f(*value));
    *changed |= old != *value;
    old != *value
}
