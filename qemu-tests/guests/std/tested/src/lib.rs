//! A package with several programs, and with tests that end in every way.

pub const WORD: &str = if cfg!(feature = "loud") {
    "WORD"
} else {
    "word"
};

pub fn depth(levels: u32) -> u32 {
    match levels {
        0 => 0,
        _ => std::hint::black_box(depth(levels - 1)) + 1,
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn passes() {
        println!("captured");
        assert_eq!(super::depth(5000), 5000);
    }

    #[test]
    #[should_panic(expected = "overflow")]
    fn has_overflow_checks() {
        std::hint::black_box(u32::MAX + super::depth(1));
    }

    #[test]
    #[ignore = "it fails"]
    fn fails() {
        println!("shown on failure");
        assert_eq!(super::WORD, "other");
    }
}
