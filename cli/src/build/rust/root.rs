//! Tells from a crate's root file whether it is written for `std` or for the kernel's own API.
//! That must be known before it is compiled, since only with `std` can panics unwind.

use std::path::Path;

use anyhow::Result;
use proc_macro2::{TokenStream, TokenTree};

use crate::build::inputs::read_text;

/// Whether the crate names the kernel, or is `#![no_std]` and does not bring `std` back.
pub fn is_bare(root: &Path) -> Result<bool> {
    Ok(is_bare_text(&String::from_utf8_lossy(&read_text(root)?)))
}

fn is_bare_text(text: &str) -> bool {
    // Text that has no tokens will not compile either way, and rustc says why.
    let Ok(tokens) = text.parse::<TokenStream>() else {
        return text.contains("#![no_std]");
    };
    let top: Vec<TokenTree> = tokens.clone().into_iter().collect();
    let is_no_std = |attribute: &[TokenTree]| {
        matches!(attribute, [TokenTree::Punct(hash), TokenTree::Punct(bang), TokenTree::Group(body)]
            if (hash.as_char(), bang.as_char()) == ('#', '!') && body.stream().to_string() == "no_std")
    };
    let is_std = |words: &[TokenTree]| {
        let words = words.iter().map(TokenTree::to_string);
        words.eq(["extern", "crate", "std"])
    };
    (top.windows(3).any(is_no_std) && !top.windows(3).any(is_std)) || names_kernel(tokens)
}

fn names_kernel(tokens: TokenStream) -> bool {
    tokens.into_iter().any(|token| match token {
        TokenTree::Ident(name) => name == "stacklet_kernel",
        TokenTree::Group(group) => names_kernel(group.stream()),
        _ => false,
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_code_counts() {
        for (text, is_bare) in [
            ("//! Doc.\n#![no_main]\n# ! [ no_std ]", true),
            (
                "#![cfg_attr(all(), no_std)] stacklet_kernel::main!(f);",
                true,
            ),
            ("#![no_std] fn f( {", true),
            ("#![no_std] extern crate std; fn main() {}", false),
            ("// #![no_std]\n/* stacklet_kernel */ fn main() {}", false),
            (
                "fn main() { println!(\"#![no_std] stacklet_kernel\"); }",
                false,
            ),
            (
                "#![cfg_attr(not(feature = \"std\"), no_std)] fn main() {}",
                false,
            ),
        ] {
            assert_eq!(is_bare_text(text), is_bare, "{text}");
        }
    }
}
