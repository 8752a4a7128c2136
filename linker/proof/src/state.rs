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
    /// The size, if it can be told when it is met again.
    pub size: Value,
    /// Whether it is known not to lie above that, as it does when the size wraps.
    pub below: bool,
    /// How far above the limit it lies.
    pub floor: Option<i64>,
    /// The address of the comparison with the limit.
    pub compare: u64,
}

impl Request {
    fn join(self, other: Self, patient: bool) -> Option<Self> {
        let site = |request: Self| (request.compare, request.from.origin, request.from.most);
        (site(self) == site(other) && (patient || self.from == other.from)).then(|| Self {
            from: self.from.hull(other.from),
            size: if self.size == other.size {
                self.size
            } else {
                Value::Unknown
            },
            below: self.below && other.below,
            floor: self.floor.min(other.floor),
            ..self
        })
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

    /// Starts on a new alloca, and forgets the one before.
    pub fn start_request(&mut self, from: Place, size: Value) -> Value {
        self.replace(|value| matches!(value, Value::Requested(_)), Value::Unknown);
        self.request = Some(Request {
            from,
            size,
            below: false,
            floor: None,
            compare: 0,
        });
        Value::Requested(0)
    }

    /// Makes a mark for the instruction at `address`, and forgets the one from its last run.
    pub fn mark(&mut self, address: u64) -> Value {
        let mark = Value::Copy(address);
        self.replace(|value| value == mark, Value::Unknown);
        self.request.take_if(|request| request.size == mark);
        mark
    }

    /// Replaces every value that `is_old`, other than in `rsp`.
    pub fn replace(&mut self, is_old: impl Fn(Value) -> bool, new: Value) {
        let slots = self.slots.iter_mut().map(|(_, value)| value);
        for value in self
            .registers
            .iter_mut()
            .chain(slots)
            .filter(|value| is_old(**value))
        {
            *value = new;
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
        let join = |ours: Value, theirs: Value| match (ours, theirs) {
            _ if ours == theirs => ours,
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
            &mut self.request,
            |ours| ours?.join(other.request?, patient),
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
