//! Addresses on a stack, known within bounds.

/// The stack that an address lies on.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Origin {
    /// The one that the function was entered on. Offsets count from its return address.
    Entry,
    /// The one that the instruction at this address switched to, as a note describes it.
    Switch(u64),
    /// Whatever the instruction at this address loaded into `rsp`.
    Foreign(u64),
}

/// An address on a stack.
///
/// It is at most `origin + most`. Unless `dynamic`, it is at least `origin + least` or at least
/// `limit + floor`: paths that meet may have one bound each, and the proof must satisfy both.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Place {
    pub origin: Origin,
    pub most: i64,
    pub least: Option<i64>,
    pub floor: Option<i64>,
    pub dynamic: bool,
}

impl Place {
    pub const ENTRY: Self = Self::top_of(Origin::Entry);

    pub const fn top_of(origin: Origin) -> Self {
        Self {
            origin,
            most: 0,
            least: Some(0),
            floor: None,
            dynamic: false,
        }
    }

    /// The offset from the origin, if it is the same on every path.
    pub fn exact(self) -> Option<i64> {
        (self.least == Some(self.most) && self.floor.is_none()).then_some(self.most)
    }

    pub fn offset(self, bytes: i64) -> Self {
        Self {
            most: self.most.saturating_add(bytes),
            least: self.least.map(|least| least.saturating_add(bytes)),
            floor: self.floor.map(|floor| floor.saturating_add(bytes)),
            ..self
        }
    }

    /// Rounded down to a multiple of `alignment`. Stacks are aligned to 8 bytes.
    pub fn align(self, alignment: i64) -> Self {
        let lost = alignment - if self.most % 8 == 0 { 8 } else { 1 };
        Self {
            most: self.most,
            ..self.offset(-lost.max(0))
        }
    }

    /// Somewhere below, but `floor` or more bytes above the limit.
    pub fn above_limit(self, floor: i64) -> Self {
        Self {
            least: None,
            floor: Some(floor),
            dynamic: false,
            ..self
        }
    }

    /// Somewhere below.
    pub fn unbounded(self) -> Self {
        Self {
            least: None,
            floor: None,
            dynamic: true,
            ..self
        }
    }

    /// Whether a stack that reaches down to `other` is sure to hold this place.
    pub fn is_within(self, other: Self) -> bool {
        let holds = |ours: Option<i64>, theirs: Option<i64>| {
            ours.is_none_or(|ours| theirs.is_some_and(|theirs| theirs <= ours))
        };
        self.origin == other.origin
            && !self.dynamic
            && holds(self.least, other.least)
            && holds(self.floor, other.floor)
    }

    /// A place that stands for both, which have the same origin.
    pub fn hull(self, other: Self) -> Self {
        let lower = |a: Option<i64>, b: Option<i64>| a.into_iter().chain(b).min();
        let hull = Self {
            most: self.most.max(other.most),
            least: lower(self.least, other.least),
            floor: lower(self.floor, other.floor),
            ..self
        };
        if self.dynamic || other.dynamic {
            hull.unbounded()
        } else {
            hull
        }
    }
}
