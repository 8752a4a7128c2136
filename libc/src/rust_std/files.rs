//! What `std::fs` and `std::io` ask of descriptors.

use super::system::pause;
use crate::errno::{self, EINVAL, ENOENT, ENOSYS, EROFS};
use crate::lock::Lock;
use crate::stdio::descriptor::{self, close, read_descriptor, with_file};
use crate::stdio::stream::{Device, O_CREAT, O_RDONLY, O_RDWR, O_WRONLY, Stream};
use crate::stdio::{File, Writer};
use crate::string::{array, bytes};
use alloc::sync::Arc;
use core::ffi::{c_char, c_int, c_short};
use core::slice;
use core::time::Duration;
use stacklet_kernel::{for_libc, thread};

/// `std` reads the names and lines of a backtrace from this file. The command hands it over.
const IMAGE: &[u8] = b"/proc/self/exe";

/// It creates no file. One that was gone after the run would only seem to have been saved.
#[unsafe(no_mangle)]
unsafe extern "C" fn open64(name: *const c_char, flags: c_int) -> c_int {
    let stream = match bytes(name) {
        IMAGE if flags & (O_WRONLY | O_RDWR) != 0 => Err(EROFS),
        IMAGE => for_libc::host_file("opt/stacklet/image")
            .map(|image| Stream::new(Device::Memory(Arc::new(Lock::new(image))), true, false))
            .ok_or(ENOENT),
        name => match Stream::open(name, flags & !O_CREAT) {
            Err(ENOENT) if flags & O_CREAT != 0 => Err(EROFS),
            result => result,
        },
    };
    errno::count(stream.and_then(descriptor::adopt)) as c_int
}

#[unsafe(no_mangle)]
unsafe extern "C" fn readlink(name: *const c_char, target: *mut u8, size: usize) -> isize {
    if bytes(name) != IMAGE {
        return errno::fail(ENOENT, -1);
    }
    let length = size.min(IMAGE.len());
    target.copy_from(IMAGE.as_ptr(), length);
    length as isize
}

/// `struct stat`
#[repr(C)]
#[derive(Default)]
struct Status {
    _device_and_inode: [u64; 2],
    links: u64,
    mode: u32,
    _owners_and_special_device: [u32; 5],
    size: usize,
    _blocks_and_times: [u64; 11],
}

#[unsafe(no_mangle)]
unsafe extern "C" fn fstat64(descriptor: c_int, result: *mut Status) -> c_int {
    const REGULAR: u32 = 0o100_666;
    const CHARACTER_DEVICE: u32 = 0o020_666;
    errno::status(with_file(descriptor, |file| {
        let (mode, size) = match &file.stream.lock().device {
            Device::Memory(contents) => (REGULAR, contents.lock().len()),
            _ => (CHARACTER_DEVICE, 0),
        };
        result.write(Status {
            links: 1,
            mode,
            size,
            ..Status::default()
        });
        Ok(())
    }))
}
aliases!(fstat => fstat64);

#[unsafe(no_mangle)]
unsafe extern "C" fn stat64(name: *const c_char, result: *mut Status) -> c_int {
    let descriptor = open64(name, O_RDONLY);
    if descriptor < 0 {
        return -1;
    }
    let status = fstat64(descriptor, result);
    close(descriptor);
    status
}
aliases!(stat, lstat, lstat64 => stat64);

/// `struct iovec`
#[repr(C)]
struct Piece {
    start: *mut u8,
    size: usize,
}

unsafe fn pieces<'a>(first: *const Piece, count: c_int) -> impl Iterator<Item = &'a Piece> {
    (0..count.max(0) as usize).map(move |index| &*first.add(index))
}

/// It fills only one piece, as any read may stop short.
#[unsafe(no_mangle)]
unsafe extern "C" fn readv(descriptor: c_int, first: *const Piece, count: c_int) -> isize {
    let piece = pieces(first, count).find(|piece| piece.size > 0);
    piece.map_or(0, |it| read_descriptor(descriptor, it.start, it.size))
}

#[unsafe(no_mangle)]
unsafe extern "C" fn writev(descriptor: c_int, first: *const Piece, count: c_int) -> isize {
    errno::count(with_file(descriptor, |file| {
        let mut writer = Writer::new(file);
        pieces(first, count).for_each(|it| writer.put(array(it.start.cast(), it.size)));
        let size = pieces(first, count).map(|piece| piece.size).sum();
        writer.finish().then_some(size).ok_or_else(errno::get)
    }))
}

#[unsafe(no_mangle)]
extern "C" fn fcntl(descriptor: c_int, command: c_int) -> c_int {
    const F_GETFD: c_int = 1;
    const F_SETFD: c_int = 2;
    const F_GETFL: c_int = 3;
    const F_DUPFD_CLOEXEC: c_int = 1030;
    errno::count(with_file(descriptor, |file| {
        let stream = file.stream.lock();
        let (readable, writable) = (stream.is_readable(), stream.is_writable());
        match command {
            // Their one flag is about `exec`.
            F_GETFD | F_SETFD => Ok(0),
            F_GETFL if readable && writable => Ok(O_RDWR as usize),
            F_GETFL => Ok(if writable { O_WRONLY } else { O_RDONLY } as usize),
            // Two descriptors of a file in memory would have to share a position.
            F_DUPFD_CLOEXEC if matches!(stream.device, Device::Memory(_)) => Err(ENOSYS),
            F_DUPFD_CLOEXEC => {
                let copy = Stream::new(stream.device.clone(), readable, writable);
                drop(stream);
                descriptor::number(Arc::new(File::new(copy)))
            }
            _ => Err(EINVAL),
        }
    })) as c_int
}
aliases!(fcntl64 => fcntl);

/// `struct pollfd`
#[repr(C)]
struct Watch {
    descriptor: c_int,
    wanted: c_short,
    found: c_short,
}

/// No read or write ever blocks, so every open descriptor is ready.
#[unsafe(no_mangle)]
unsafe extern "C" fn poll(first: *mut Watch, count: usize, milliseconds: c_int) -> c_int {
    const READABLE_OR_WRITABLE: c_short = 0x1 | 0x4;
    const NOT_OPEN: c_short = 0x20;
    let watches = match count {
        0 => &mut [],
        _ => slice::from_raw_parts_mut(first, count),
    };
    for watch in &mut *watches {
        watch.found = match with_file(watch.descriptor, |_| Ok(())) {
            Ok(()) => watch.wanted & READABLE_OR_WRITABLE,
            Err(_) if watch.descriptor < 0 => 0,
            Err(_) => NOT_OPEN,
        };
    }
    let ready = watches.iter().filter(|watch| watch.found != 0).count();
    if ready == 0 {
        let wait = u64::try_from(milliseconds).unwrap_or_else(|_| pause());
        thread::sleep(Duration::from_millis(wait));
    }
    ready as c_int
}
