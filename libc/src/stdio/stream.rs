//! What a `FILE` reads and writes: the console, or a file in memory.

use crate::entropy;
use crate::errno::{EBADF, EEXIST, EINVAL, ENOENT, ENOSPC, ENOTDIR, ESPIPE};
use crate::lock::Lock;
use alloc::{collections::VecDeque, sync::Arc, vec::Vec};
use core::ffi::c_int;
use stacklet_kernel::io;

type Contents = Arc<Lock<Vec<u8>>>;

/// The files that the program has made. There is no disk, so there are no others.
static FILES: Lock<Vec<(Vec<u8>, Contents)>> = Lock::new(Vec::new());

// The flags of `open`.
pub const O_RDONLY: c_int = 0;
pub const O_WRONLY: c_int = 1;
pub const O_RDWR: c_int = 2;
pub const O_ACCMODE: c_int = 3;
pub const O_CREAT: c_int = 0o100;
const O_EXCL: c_int = 0o200;
pub const O_TRUNC: c_int = 0o1000;
pub const O_APPEND: c_int = 0o2000;
const O_DIRECTORY: c_int = 0o200000;

/// The flags of `open` that a mode of `fopen` stands for.
pub fn flags_of_mode(mode: &[u8]) -> Result<c_int, c_int> {
    let (access, flags) = match mode.first() {
        Some(b'r') => (O_RDONLY, 0),
        Some(b'w') => (O_WRONLY, O_CREAT | O_TRUNC),
        Some(b'a') => (O_WRONLY, O_CREAT | O_APPEND),
        _ => return Err(EINVAL),
    };
    let access = if mode.contains(&b'+') { O_RDWR } else { access };
    Ok(access | flags | if mode.contains(&b'x') { O_EXCL } else { 0 })
}

#[derive(Clone)]
pub enum Device {
    Input,
    Output,
    Errors,
    Null,
    Random,
    Memory(Contents),
}

pub struct Stream {
    pub device: Device,
    readable: bool,
    writable: bool,
    pub append: bool,
    /// The offset of the byte after `ahead`.
    position: usize,
    /// Bytes that were read early or pushed back.
    pub ahead: VecDeque<u8>,
}

impl Stream {
    pub const CLOSED: Self = Self::new(Device::Null, false, false);

    pub const fn new(device: Device, readable: bool, writable: bool) -> Self {
        Self {
            device,
            readable,
            writable,
            append: false,
            position: 0,
            ahead: VecDeque::new(),
        }
    }

    /// `flags` are those of `open`.
    pub fn open(name: &[u8], flags: c_int) -> Result<Self, c_int> {
        let device = match name {
            b"" => return Err(ENOENT),
            b"/dev/stdin" => Device::Input,
            b"/dev/stdout" => Device::Output,
            b"/dev/stderr" => Device::Errors,
            b"/dev/null" => Device::Null,
            b"/dev/random" | b"/dev/urandom" => Device::Random,
            _ => Device::Memory(find_or_create(name, flags)?),
        };
        if flags & O_DIRECTORY != 0 {
            return Err(ENOTDIR);
        }
        if let Device::Memory(contents) = &device
            && flags & O_TRUNC != 0
        {
            contents.lock().clear();
        }
        let access = flags & O_ACCMODE;
        let readable = access != O_WRONLY && !matches!(device, Device::Output | Device::Errors);
        let writable = access != O_RDONLY && !matches!(device, Device::Input);
        let mut stream = Self::new(device, readable, writable);
        stream.append = flags & O_APPEND != 0;
        Ok(stream)
    }

    /// Reads past `ahead`. Returns 0 at the end.
    pub fn read(&mut self, buffer: &mut [u8]) -> Result<usize, c_int> {
        let count = match &self.device {
            _ if !self.readable => return Err(EBADF),
            Device::Input => io::read_stdin(buffer),
            Device::Random => entropy::fill(buffer)?,
            Device::Memory(contents) => {
                let contents = contents.lock();
                let rest = contents.get(self.position..).unwrap_or_default();
                let count = rest.len().min(buffer.len());
                buffer[..count].copy_from_slice(&rest[..count]);
                count
            }
            _ => 0,
        };
        self.position += count;
        Ok(count)
    }

    /// Console output takes a way that needs no lock, and does not come here.
    pub fn write(&mut self, bytes: &[u8]) -> Result<(), c_int> {
        if !self.writable {
            return Err(EBADF);
        }
        self.unread();
        if let Device::Memory(contents) = &self.device
            && !bytes.is_empty()
        {
            let mut contents = contents.lock();
            let start = if self.append {
                contents.len()
            } else {
                self.position
            };
            let end = start + bytes.len();
            if let Some(more) = end.checked_sub(contents.len()) {
                contents.try_reserve(more).map_err(|_| ENOSPC)?;
                contents.resize(end, 0);
            }
            contents[start..end].copy_from_slice(bytes);
            self.position = end;
        }
        Ok(())
    }

    pub fn is_readable(&self) -> bool {
        self.readable
    }

    pub const fn is_writable(&self) -> bool {
        self.writable
    }

    pub fn is_closed(&self) -> bool {
        !self.readable && !self.writable && matches!(self.device, Device::Null)
    }

    /// Forgets `ahead`, if it can be read again.
    pub fn unread(&mut self) {
        if let Ok(position) = self.tell() {
            self.position = position;
            self.ahead.clear();
        }
    }

    pub fn tell(&self) -> Result<usize, c_int> {
        match self.device {
            Device::Memory(_) | Device::Null => Ok(self.position.saturating_sub(self.ahead.len())),
            _ => Err(ESPIPE),
        }
    }

    /// `whence` is `SEEK_SET`, `SEEK_CUR` or `SEEK_END`.
    pub fn seek(&mut self, offset: i64, whence: c_int) -> Result<(), c_int> {
        let here = self.tell()?;
        let origin = match (whence, &self.device) {
            (0, _) | (2, Device::Null) => 0,
            (1, _) => here,
            (2, Device::Memory(contents)) => contents.lock().len(),
            _ => return Err(EINVAL),
        };
        let target = offset
            .checked_add(origin as i64)
            .and_then(|target| target.try_into().ok());
        self.position = target.ok_or(EINVAL)?;
        self.ahead.clear();
        Ok(())
    }
}

fn find_or_create(name: &[u8], flags: c_int) -> Result<Contents, c_int> {
    let (create, exclusive) = (flags & O_CREAT != 0, flags & O_EXCL != 0);
    let mut files = FILES.lock();
    match files.iter().find(|file| file.0 == name) {
        Some(_) if create && exclusive => Err(EEXIST),
        Some(file) => Ok(file.1.clone()),
        None if create => {
            let contents = empty();
            files.push((name.into(), contents.clone()));
            Ok(contents)
        }
        None => Err(ENOENT),
    }
}

pub fn empty() -> Contents {
    Arc::new(Lock::new(Vec::new()))
}

/// Takes a file's name away, and gives it `new_name` if there is one. Open streams keep the contents.
pub fn relink(name: &[u8], new_name: Option<&[u8]>) -> Result<(), c_int> {
    let mut files = FILES.lock();
    let index = files.iter().position(|file| file.0 == name).ok_or(ENOENT)?;
    let (_, contents) = files.swap_remove(index);
    match (
        new_name,
        files.iter_mut().find(|file| Some(&file.0[..]) == new_name),
    ) {
        (_, Some(replaced)) => replaced.1 = contents,
        (Some(new_name), None) => files.push((new_name.into(), contents)),
        (None, None) => {}
    }
    Ok(())
}
