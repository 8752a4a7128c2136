//! What a program finds around it, and what it does not.

use std::hash::{BuildHasher, RandomState};
use std::io::{self, IoSlice, Read, Write};
use std::sync::atomic::{AtomicU32, Ordering::SeqCst};
use std::time::Duration;
use std::{env, fs, net, process, thread};

pub fn futex() {
    const SYS_FUTEX: i64 = 202;
    const WAIT: i32 = 0;
    const WAKE: i32 = 1;
    const WAIT_BITSET: i32 = 9;
    const WAKE_BITSET: i32 = 10;
    unsafe extern "C" {
        fn syscall(number: i64, ...) -> i64;
    }
    let futex =
        |word: &AtomicU32, operation: i32, value: u32, time: Option<&[i64; 2]>, bits: u32| {
            let time = time.map_or(std::ptr::null(), std::ptr::from_ref);
            // SAFETY: these are a futex's arguments.
            match unsafe { syscall(SYS_FUTEX, word.as_ptr(), operation, value, time, 0i64, bits) } {
                -1 => Err(io::Error::last_os_error().kind()),
                count => Ok(count),
            }
        };
    // So many that some share a bucket with the first.
    let words: Vec<_> = (0..4096).map(|_| AtomicU32::new(0)).collect();
    let word = &words[0];
    assert_eq!(
        futex(word, WAIT, 1, None, 0),
        Err(io::ErrorKind::WouldBlock)
    );
    let timed = futex(word, WAIT, 0, Some(&[0, 1_000_000]), 0);
    assert_eq!(timed, Err(io::ErrorKind::TimedOut));
    assert_eq!(futex(word, WAKE, 9, None, 0), Ok(0));

    let waiting = AtomicU32::new(0);
    thread::scope(|scope| {
        for bits in [1, 1, 1, 2] {
            let waiting = &waiting;
            scope.spawn(move || {
                waiting.fetch_add(1, SeqCst);
                assert_eq!(futex(word, WAIT_BITSET, 0, None, bits), Ok(0));
            });
        }
        while waiting.load(SeqCst) < 4 {
            thread::yield_now();
        }
        thread::sleep(Duration::from_millis(200));
        let wakes_none = |other| futex(other, WAKE, 9, None, 0) == Ok(0);
        assert!(words[1..].iter().all(wakes_none));
        assert_eq!(futex(word, WAKE_BITSET, 9, None, 2), Ok(1));
        assert_eq!(futex(word, WAKE, 2, None, 0), Ok(2));
        assert_eq!(futex(word, WAKE, 9, None, 0), Ok(1));
    });
}

/// Maps a stack with a guard page as crates for coroutines do, and writes down to `lowest`.
pub fn guarded_stack(lowest: usize) {
    const SIZE: usize = 4 * 4096;
    const READ_WRITE: i32 = 3;
    const PRIVATE_ANONYMOUS: i32 = 0x22;
    unsafe extern "C" {
        fn mmap(at: usize, size: usize, rights: i32, flags: i32, file: i32, from: i64) -> *mut u8;
        fn mprotect(start: *mut u8, size: usize, rights: i32) -> i32;
        fn munmap(start: *mut u8, size: usize) -> i32;
    }
    // SAFETY: every access is within the mapping.
    unsafe {
        let start = mmap(0, SIZE, 0, PRIVATE_ANONYMOUS, -1, 0);
        assert!(start.addr().is_multiple_of(4096));
        assert_eq!(mprotect(start.add(4096), SIZE - 4096, READ_WRITE), 0);
        assert_eq!(mprotect(start.add(1), 4096, READ_WRITE), -1);
        assert_eq!(*start.add(SIZE - 1), 0);
        start.add(lowest).write_bytes(7, SIZE - lowest);
        // What a page holds outlasts its protection.
        for rights in [0, READ_WRITE] {
            assert_eq!(mprotect(start.add(4096), 4096, rights), 0);
        }
        assert_eq!(*start.add(4096), 7);
        assert_eq!(munmap(start, SIZE), 0);
    }
}

pub fn streams() {
    let mut line = String::new();
    io::stdin().read_line(&mut line).unwrap();
    // In the guest, this comes through the same device as the input.
    let image = fs::read(env::current_exe().unwrap()).unwrap();
    let rest = io::read_to_string(io::stdin()).unwrap();
    let sum = rest
        .bytes()
        .fold(0u32, |sum, byte| sum.rotate_left(3) ^ u32::from(byte));
    println!("{line:?} {} {sum} {:?}", rest.len(), &image[..4]);
    println!("{:?}", env::var("GREETING"));
    let pieces = [IoSlice::new(b"two "), IoSlice::new(b"pieces\n")];
    assert_eq!(io::stderr().write_vectored(&pieces).unwrap(), 11);
}

pub fn random() {
    let mut bytes = [0; 8];
    let mut device = fs::File::open("/dev/urandom").unwrap();
    device.read_exact(&mut bytes).unwrap();
    println!("{} {bytes:?}", RandomState::new().hash_one(0));
}

/// Only for the guest.
pub fn absent() {
    use io::ErrorKind::{NotFound, ReadOnlyFilesystem, Unsupported};
    fn kind<T>(result: io::Result<T>) -> io::ErrorKind {
        result.err().expect("it cannot have worked").kind()
    }
    assert_eq!(kind(fs::read("notes")), NotFound);
    assert_eq!(kind(fs::write("notes", "text")), ReadOnlyFilesystem);
    assert_eq!(kind(fs::metadata("notes")), NotFound);
    assert_eq!(kind(fs::remove_file("notes")), NotFound);
    assert_eq!(kind(fs::create_dir("folder")), Unsupported);
    assert_eq!(kind(fs::read_dir(".")), Unsupported);
    assert_eq!(kind(env::current_dir()), Unsupported);
    assert_eq!(kind(net::TcpListener::bind("127.0.0.1:0")), Unsupported);
    assert_eq!(kind(net::UdpSocket::bind("localhost:0")), Unsupported);
    assert_eq!(kind(io::pipe()), Unsupported);
    assert_eq!(kind(process::Command::new("true").status()), Unsupported);
}
