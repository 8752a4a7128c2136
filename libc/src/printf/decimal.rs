//! The exact decimal expansion of a binary floating-point number. `core` has one too, but not for
//! `long double`, and not at every precision.

const LIMB_DIGITS: i64 = 9;
const LIMB: u64 = 10u64.pow(LIMB_DIGITS as u32);

/// Enough limbs for any `double`, which has at most 767 significant digits.
pub const DOUBLE_LIMBS: usize = 88;
/// The same for the 11,514 digits of a `long double`.
pub const LONG_DOUBLE_LIMBS: usize = 1282;

/// A whole number in base 10^9, least significant limb first, divided by `10^scale`.
/// A digit is named by its power of ten.
pub struct Decimal<'a> {
    limbs: &'a mut [u32],
    used: usize,
    scale: i64,
}

impl<'a> Decimal<'a> {
    /// `mantissa * 2^exponent`, in zeroed `limbs`. Dividing by 2 is multiplying by 5 and dividing by 10.
    pub fn new(mantissa: u64, exponent: i32, limbs: &'a mut [u32]) -> Self {
        let mut number = Self {
            limbs,
            used: 0,
            scale: 0,
        };
        if mantissa == 0 {
            return number;
        }
        let exponent = exponent + mantissa.trailing_zeros() as i32;
        number.carry_in(0, mantissa >> mantissa.trailing_zeros());
        // The highest powers whose product with a limb fits 64 bits with room for the carry.
        let (factor, most) = if exponent < 0 { (5u64, 13) } else { (2, 32) };
        let mut remaining = exponent.unsigned_abs();
        while remaining > 0 {
            let step = remaining.min(most);
            number.multiply(factor.pow(step));
            remaining -= step;
        }
        number.scale = (-exponent).max(0).into();
        number
    }

    fn multiply(&mut self, factor: u64) {
        let mut carry = 0;
        for limb in &mut self.limbs[..self.used] {
            let product = u64::from(*limb) * factor + carry;
            (*limb, carry) = ((product % LIMB) as u32, product / LIMB);
        }
        self.carry_in(self.used, carry);
    }

    fn carry_in(&mut self, mut index: usize, mut carry: u64) {
        while carry != 0 {
            let sum = u64::from(self.limbs[index]) + carry;
            (self.limbs[index], carry) = ((sum % LIMB) as u32, sum / LIMB);
            index += 1;
            self.used = self.used.max(index);
        }
    }

    /// The limb that holds a digit, and the digit's weight in it. `None` below the last digit.
    fn locate(&self, power: i64) -> Option<(usize, u32)> {
        let place = power + self.scale;
        (place >= 0).then(|| {
            (
                (place / LIMB_DIGITS) as usize,
                10u32.pow((place % LIMB_DIGITS) as u32),
            )
        })
    }

    pub fn digit(&self, power: i64) -> u8 {
        self.locate(power)
            .and_then(|(index, weight)| Some(self.limbs.get(index)? / weight % 10))
            .unwrap_or(0) as u8
    }

    /// The power of the first digit that is not zero. That of zero is 0.
    pub fn highest(&self) -> i64 {
        let top = self.limbs[..self.used].iter().rposition(|&limb| limb != 0);
        top.map_or(0, |top| {
            top as i64 * LIMB_DIGITS + i64::from(self.limbs[top].ilog10()) - self.scale
        })
    }

    /// The power of the last digit that is not zero. That of zero is 0.
    pub fn lowest(&self) -> i64 {
        (-self.scale..=self.highest())
            .find(|&power| self.digit(power) != 0)
            .unwrap_or(0)
    }

    /// Rounds to a multiple of `10^power`: as `raises` says, or else to the nearest, ties to even.
    pub fn round(&mut self, power: i64, raises: Option<bool>) {
        let Some((index, weight)) = self.locate(power) else {
            return;
        };
        let up = match self.digit(power - 1) {
            _ if let Some(raises) = raises => raises && self.used > 0 && self.lowest() < power,
            5 => self.lowest() < power - 1 || self.digit(power) % 2 == 1,
            next => next > 5,
        };
        self.limbs[..index.min(self.used)].fill(0);
        if let Some(limb) = self.limbs.get_mut(index) {
            *limb -= *limb % weight;
        }
        if up && index >= self.used {
            // Nothing is left, and a tiny number's limbs do not reach so far as that digit.
            (self.limbs[0], self.used, self.scale) = (1, 1, -power);
        } else if up {
            self.carry_in(index, weight.into());
        }
    }
}
