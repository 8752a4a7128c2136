//! Turns the input into text. The parser would take another encoding for a mistake in the JSON.

use alloc::format;
use alloc::string::String;
use alloc::vec::Vec;

/// Decodes UTF-8 or UTF-16, or says what else the bytes are.
pub fn decode(bytes: Vec<u8>) -> Result<String, String> {
    // JSON starts with an ASCII character, so the zero bytes tell even where there is no mark.
    let unit = match bytes[..] {
        [0, 0, ..] | [_, _, 0, 0, ..] => return Err("the input is in UTF-32, or is no text".into()),
        [0xff, 0xfe, ..] | [_, 0, ..] => u16::from_le_bytes,
        [0xfe, 0xff, ..] | [0, _, ..] => u16::from_be_bytes,
        _ => return decode_utf8(bytes),
    };
    let (pairs, rest) = bytes.as_chunks();
    let text: Result<String, _> = char::decode_utf16(pairs.iter().copied().map(unit)).collect();
    let text = text.ok().filter(|_| rest.is_empty());
    text.ok_or_else(|| "the input starts as UTF-16, but has half a character".into())
}

/// A legacy encoding is not guessed at: its bytes do not say which of them it is.
fn decode_utf8(bytes: Vec<u8>) -> Result<String, String> {
    String::from_utf8(bytes).map_err(|error| {
        let (good, bad) = error.as_bytes().split_at(error.utf8_error().valid_up_to());
        let line = 1 + good.iter().filter(|&&byte| byte == b'\n').count();
        format!(
            "the input is not UTF-8: the byte {:#04x} in line {line} suggests a legacy encoding, \
             such as Windows-1252",
            bad[0]
        )
    })
}
