//! An LLVM that is newer than any we have tested is tried, and named if the build then fails.

use anyhow::{Result, anyhow};

const NEWEST_TESTED: u32 = 22;

/// What to add to the message of a failure: a line that starts with its line break, or nothing.
pub(crate) fn remark(llvm_major: u32) -> String {
    if llvm_major <= NEWEST_TESTED {
        return String::new();
    }
    format!(
        "\nnote: this rustc has LLVM {llvm_major}, and the newest that Stacklet is tested with is \
         {NEWEST_TESTED}; if the program is sound, try Rust {}",
        env!("CARGO_PKG_RUST_VERSION")
    )
}

/// Adds the remark to a failure.
pub(crate) fn explain<T>(result: Result<T>, llvm_major: u32) -> Result<T> {
    result.map_err(|error| match remark(llvm_major) {
        remark if remark.is_empty() => error,
        remark => anyhow!("{error:#}{remark}"),
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_failure_with_a_newer_llvm_names_it() {
        let failure = |major| {
            let cause = anyhow!("bad operand").context("cannot compile");
            format!("{:#}", explain::<()>(Err(cause), major).unwrap_err())
        };
        assert_eq!(failure(NEWEST_TESTED), "cannot compile: bad operand");
        assert!(
            failure(99).starts_with("cannot compile: bad operand\nnote: this rustc has LLVM 99")
        );
        assert_eq!(explain(Ok(7), 99).unwrap(), 7);
    }
}
