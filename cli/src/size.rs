//! Sizes on the command line, such as `256M`.

const UNITS: [&str; 4] = ["", "k", "m", "g"];

/// Reads a number of bytes, or of KiB, MiB or GiB with `K`, `M` or `G`.
pub fn bytes(text: &str) -> Result<u64, String> {
    parse(text, 1)
}

/// The same, but a bare number counts MiB, as for QEMU.
pub fn memory(text: &str) -> Result<u64, String> {
    parse(text, 1 << 20)
}

fn parse(text: &str, bare_unit: u64) -> Result<u64, String> {
    let lower = text.trim().to_ascii_lowercase();
    let digits = lower
        .find(|c: char| !c.is_ascii_digit())
        .unwrap_or(lower.len());
    let (number, suffix) = lower.split_at(digits);
    let is_suffix = |unit: &&str| {
        let ending = suffix.trim_start().strip_prefix(unit);
        matches!(
            (*unit, ending),
            (_, Some("" | "b")) | ("k" | "m" | "g", Some("ib"))
        )
    };
    let unit = match UNITS.iter().position(is_suffix) {
        _ if suffix.is_empty() => Some(bare_unit),
        power => power.map(|power| 1 << (10 * power)),
    };
    unit.and_then(|unit| number.parse::<u64>().ok()?.checked_mul(unit))
        .ok_or_else(|| "expected a whole number with K, M or G, such as 64K or 256M".to_owned())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn units_are_binary_and_may_be_spelled_out() {
        assert_eq!(bytes("300"), Ok(300));
        assert_eq!(bytes("64k"), Ok(64 << 10));
        assert_eq!(bytes("2 MiB"), Ok(2 << 20));
        assert_eq!(memory("6GB"), Ok(6 << 30));
        assert_eq!(memory("32"), Ok(32 << 20));
        assert_eq!(memory("32b"), Ok(32));
    }

    #[test]
    fn anything_else_is_refused() {
        for text in [
            "",
            "M",
            "-1",
            "1.5G",
            "12X",
            "1ib",
            "256M,slots=2",
            "99999999999999G",
        ] {
            assert!(bytes(text).is_err(), "{text}");
        }
    }
}
