//! Parses standard input with unmodified `serde_json`, and prints how deeply it nests.
//!
//! Parsing, measuring and dropping all recurse once for each level.
#![no_std]
#![no_main]
#![forbid(unsafe_code)]

extern crate alloc;

mod encoding;

use serde::Deserialize;
use serde_json::{Deserializer, Value};
use stacklet_kernel::{eprintln, io, println, thread};

stacklet_kernel::main!(main);

fn main() -> i32 {
    let input = match encoding::decode(io::read_stdin_to_end()) {
        Ok(text) => text,
        Err(cause) => {
            eprintln!("{cause}; save it as UTF-8");
            return 1;
        }
    };
    match thread::spawn(move || parse(&input).map(|value| depth(&value))).join() {
        Ok(Ok(depth)) => {
            println!("depth {depth}");
            0
        }
        Ok(Err(malformed)) => {
            eprintln!("{malformed}");
            1
        }
        Err(ending) => {
            eprintln!("{ending}; try a larger --mem or --budget");
            2
        }
    }
}

fn parse(text: &str) -> serde_json::Result<Value> {
    let text = text.strip_prefix('\u{feff}').unwrap_or(text);
    let mut parser = Deserializer::from_str(text);
    parser.disable_recursion_limit();
    let value = Value::deserialize(&mut parser)?;
    parser.end()?;
    Ok(value)
}

fn depth(value: &Value) -> usize {
    match value {
        Value::Array(items) => 1 + items.iter().map(depth).max().unwrap_or(0),
        Value::Object(members) => 1 + members.values().map(depth).max().unwrap_or(0),
        _ => 0,
    }
}
