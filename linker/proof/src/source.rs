//! Names and source lines for addresses.

use addr2line::Context;
use addr2line::gimli::{self, EndianSlice, LittleEndian};
use object::{Object, ObjectSection};

use crate::image::Image;

/// The demangled name of the function that holds `address`.
pub fn name(image: &Image<'_>, address: u64) -> String {
    match image.function(address) {
        Some(function) => printable(&format!("{:#}", rustc_demangle::demangle(function.name))),
        None if image.runtime.thunks.contains(&address) => "a thunk".to_owned(),
        None => format!("{address:#x}"),
    }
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
