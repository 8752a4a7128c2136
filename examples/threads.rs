//! Plain Rust. On Linux, each of these threads would overflow its 2 MiB.

fn depth(levels: u64) -> u64 {
    match levels {
        0 => 0,
        _ => std::hint::black_box(depth(levels - 1)) + 1,
    }
}

fn main() {
    let threads = [1, 2, 3].map(|n| std::thread::spawn(move || depth(n * 1_000_000)));
    println!("{:?}", threads.map(|thread| thread.join().unwrap()));
}
