//! Names and source lines for addresses.

use addr2line::Context;
use addr2line::gimli::{self, EndianSlice, LittleEndian};
use object::{Object, ObjectSection, ObjectSymbol};

use crate::image::{Image, is_marker, is_untyped};

/// The demangled name of the function that holds `address`.
pub fn name(image: &Image<'_>, address: u64) -> String {
    if image.runtime.thunks.contains(&address) {
        return "a thunk".to_owned();
    }
    // Code under a symbol without a type is assembly, whose author knows it by its nearest label.
    let function = image.function(address);
    let typed = function.filter(|function| function.is_typed || function.range.start == address);
    let symbol = typed
        .map(|it| it.name)
        .or_else(|| label_before(image, address));
    symbol.map_or(format!("{address:#x}"), |it| printable(&demangled(it)))
}

/// Whether a panic of Rust's starts at `entry`. Unoptimised code checks pointers and sums even where
/// no limit is in force, and if that fails the kernel is lost anyway.
pub fn is_panic(image: &Image<'_>, entry: u64) -> bool {
    name(image, entry).starts_with("core::panicking::")
}

pub fn demangled(symbol: &str) -> String {
    format!("{:#}", rustc_demangle::demangle(symbol))
}

fn label_before<'a>(image: &Image<'a>, address: u64) -> Option<&'a str> {
    let earlier = image.code_section(address)?.address..=address;
    let labels = image
        .elf
        .symbols()
        .filter(|it| is_untyped(it) && earlier.contains(&it.address()));
    let labels = labels.filter_map(|label| Some((label.address(), label.name().ok()?)));
    let named = labels.filter(|(_, name)| !name.is_empty() && !is_marker(name));
    named.max().map(|(_, name)| name)
}

/// The image's line tables, which only a refusal needs.
pub struct Lines<'a>(Option<Context<EndianSlice<'a, LittleEndian>>>);

impl<'a> Lines<'a> {
    pub fn new(image: &Image<'a>) -> Self {
        let dwarf = gimli::Dwarf::load(|id| {
            let section = image.elf.section_by_name(id.name());
            let bytes = section.and_then(|section| section.data().ok());
            Ok::<_, gimli::Error>(EndianSlice::new(bytes.unwrap_or_default(), LittleEndian))
        });
        Self(dwarf.and_then(Context::from_dwarf).ok())
    }

    pub fn find(&self, address: u64) -> Option<String> {
        // The reader adds 1 to the address.
        let address = address.min(u64::MAX - 1);
        let location = self.0.as_ref()?.find_location(address).ok()??;
        Some(format!("{}:{}", printable(location.file?), location.line?))
    }
}

/// Keeps a name from the image from steering the terminal.
fn printable(text: &str) -> String {
    text.replace(char::is_control, "?")
}
