//! Reports the machine as the kernel found it, having used every CPU and all of the heap.
#![no_std]
#![no_main]

extern crate alloc;

use alloc::vec::Vec;
use core::hint::black_box;
use core::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use stacklet_kernel::{env, heap, println, stack, thread};

stacklet_kernel::main!(main);

fn main() {
    println!("arguments {:?}", env::args().skip(1).collect::<Vec<_>>());
    println!("cpus {}", cpus_that_grew_a_stack());
    println!("heap {}", heap::size() >> 20);
    println!("filled {}", fill_heap() >> 20);
}

/// Keeps a thread for each CPU busy until every CPU has been seen at the bottom of a recursion.
fn cpus_that_grew_a_stack() -> u32 {
    static SEEN: AtomicUsize = AtomicUsize::new(0);
    fn descend(levels: u32) -> usize {
        if levels > 0 {
            return black_box(descend(levels - 1));
        }
        SEEN.fetch_or(1 << env::current_cpu(), Relaxed);
        stack::usage().segments
    }
    let work = || {
        while SEEN.load(Relaxed).count_ones() < env::cpu_count() as u32 {
            assert!(descend(2000) > 3, "the stack did not grow");
        }
    };
    let workers: Vec<_> = (0..env::cpu_count()).map(|_| thread::spawn(work)).collect();
    for worker in workers {
        worker.join().unwrap();
    }
    SEEN.load(Relaxed).count_ones()
}

/// Takes the whole heap in ever smaller blocks, and returns their bytes. Both ends of each are
/// marked and read back later, which fails if memory is missing or is mapped twice.
fn fill_heap() -> usize {
    let mut blocks: Vec<Vec<u8>> = Vec::with_capacity(256);
    // Once the heap is full, the stack cannot grow either.
    stack::ensure(16 << 10, || {
        let mut bytes = 256 << 20;
        while bytes >= 64 << 10 {
            let mut block = Vec::new();
            if block.try_reserve_exact(bytes).is_err() {
                bytes /= 2;
                continue;
            }
            for end in [0, bytes - 1] {
                block.spare_capacity_mut()[end].write(blocks.len() as u8 + 1);
            }
            blocks.push(block);
        }
        let mut filled = 0;
        for (mark, mut block) in (1..).zip(black_box(blocks)) {
            let memory = block.spare_capacity_mut();
            for end in [0, memory.len() - 1] {
                // SAFETY: the loop above wrote this byte.
                assert_eq!(unsafe { memory[end].assume_init() }, mark);
            }
            filled += memory.len();
        }
        filled
    })
}
