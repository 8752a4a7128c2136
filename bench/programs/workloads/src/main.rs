//! `workloads RECORDS`: the instructions that real libraries take, for `--icount`. Each workload runs
//! once, cold, on a new thread. It prints its cost, and a result by which two builds are compared.
//! `workloads RECORDS PLACES` starts each at so many depths, and prints the costs as `name@depth`.
#![no_std]
#![no_main]

extern crate alloc;

use alloc::collections::BTreeMap;
use alloc::format;
use alloc::string::String;
use alloc::vec::Vec;
use core::hint::black_box;
use core::mem::MaybeUninit;

use stacklet_kernel::{env, println, thread};

stacklet_kernel::main!(main);

/// The same records in several forms.
struct Input {
    names: Vec<String>,
    json: String,
    xml: String,
}

impl Input {
    fn new(records: usize) -> Self {
        const WORDS: [&str; 8] = [
            "oak", "river", "stone", "amber", "field", "north", "wren", "mill",
        ];
        let mut state: u64 = 1;
        let mut random = || {
            state = state.wrapping_mul(0x5851_f42d_4c95_7f2d).wrapping_add(1);
            (state >> 40) as usize
        };
        let (mut names, mut json, mut xml) = (Vec::new(), Vec::new(), String::new());
        for id in 0..records {
            let [first, second, tag] = [(); 3].map(|()| WORDS[random() % WORDS.len()]);
            let name = format!("{first}.{second}{}", random() % 100_000);
            let (x, y) = (random() % 90, random() % 1000);
            json.push(format!(
                r#"{{"id":{id},"mail":"{name}@example.org","tags":["{tag}","{first}"],"at":{{"x":{x}.{y},"ok":true}}}}"#
            ));
            xml += &format!(
                r#"<user id="{id}"><name>{name}</name><at x="{x}.{y}"/>{tag} &amp; {first}</user>"#
            );
            names.push(name);
        }
        Self {
            names,
            json: format!("[{}]", json.join(",")),
            xml: format!("<users>{xml}</users>"),
        }
    }
}

fn json(input: &Input) -> usize {
    let value: serde_json::Value = serde_json::from_str(&input.json).unwrap();
    serde_json::to_string(&value).unwrap().len()
}

fn xml(input: &Input) -> usize {
    let document = roxmltree::Document::parse(&input.xml).unwrap();
    document
        .descendants()
        .filter(|node| node.has_attribute("x"))
        .count()
}

fn compression(input: &Input) -> usize {
    let packed = miniz_oxide::deflate::compress_to_vec(input.json.as_bytes(), 6);
    let unpacked = miniz_oxide::inflate::decompress_to_vec(&packed).unwrap();
    assert!(unpacked == input.json.as_bytes());
    packed.len()
}

fn regex(input: &Input) -> usize {
    let pattern = r#"([a-z]+)\.([a-z]+)([0-9]*)@[a-z.]+|"x":([0-9]+\.[0-9]+)"#;
    let regex = regex::Regex::new(pattern).unwrap();
    let groups = regex.captures_iter(&input.json);
    groups.map(|groups| groups.iter().flatten().count()).sum()
}

fn sorting(input: &Input) -> usize {
    let mut names: Vec<&str> = input.names.iter().map(String::as_str).collect();
    names.sort();
    names.sort_unstable_by_key(|name| {
        name.bytes()
            .rev()
            .fold(0u32, |key, byte| key.rotate_left(5) ^ u32::from(byte))
    });
    names[0].len()
}

fn b_tree(input: &Input) -> usize {
    let mut tree = BTreeMap::new();
    for (index, name) in input.names.iter().enumerate() {
        tree.insert(name.as_str(), index);
    }
    input
        .names
        .iter()
        .filter_map(|name| tree.remove(name.as_str()))
        .sum()
}

fn red_black_tree(input: &Input) -> usize {
    let mut tree = rpds::RedBlackTreeMap::new();
    for (index, name) in input.names.iter().enumerate() {
        tree.insert_mut(name.as_str(), index);
    }
    input
        .names
        .iter()
        .filter(|name| tree.remove_mut(name.as_str()))
        .count()
}

/// Runs `f` under `frames` frames of [`STEP`] bytes.
#[inline(never)]
fn descend(frames: usize, f: &dyn Fn() -> u64) -> u64 {
    let frame = MaybeUninit::<[u8; STEP - 16]>::uninit();
    black_box(&frame);
    black_box(if frames > 0 {
        descend(frames - 1, f)
    } else {
        black_box(f)()
    })
}

const STEP: usize = 80;

fn main() {
    let places = env::args()
        .nth(2)
        .map(|it| it.parse().expect("a number of places"));
    let records = env::args().nth(1).and_then(|it| it.parse().ok());
    let input = Input::new(records.expect("a number of records"));
    let input: &Input = alloc::boxed::Box::leak(input.into());
    // SAFETY: every x86-64 has it.
    let now = || unsafe { core::arch::x86_64::_rdtsc() };
    let measure = |name, workload: fn(&Input) -> usize| {
        if let Some(places) = places {
            let timed = move || {
                let start = now();
                black_box(workload(input));
                now() - start
            };
            for frames in 0..places {
                let cost = thread::spawn(move || descend(frames, &timed)).join();
                println!("{name}@{} {}", frames * STEP, cost.unwrap());
            }
            return;
        }
        let start = now();
        let result = thread::spawn(move || workload(input)).join().unwrap();
        println!("{name} {}\n{name}-result {result}", now() - start);
    };
    measure("json", json);
    measure("xml", xml);
    measure("compression", compression);
    measure("regex", regex);
    measure("sorting", sorting);
    measure("b-tree", b_tree);
    measure("red-black-tree", red_black_tree);
}
