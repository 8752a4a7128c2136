//! Starting a thread.

use alloc::boxed::Box;
use alloc::string::String;
use core::fmt;
use core::mem::ManuallyDrop;

use super::{JoinHandle, Thread, join};
use crate::api::stack::{self, Settings, SettingsError};
use crate::machine::registers::Suspended;
use crate::records::system;
use crate::records::task::{Kind, Task};
use crate::sched::wait;
use crate::stacks::habits;
use crate::upcalls::tools;

/// Describes a thread to start.
#[derive(Debug, Default)]
#[must_use]
pub struct Builder {
    name: Option<Box<str>>,
    settings: Option<Settings>,
    routine: usize,
    least_room: usize,
}

impl Builder {
    /// No name, and the [default settings](stack::defaults).
    pub fn new() -> Self {
        Self::default()
    }

    /// Names the thread, for reports and debuggers.
    pub fn name(mut self, name: impl Into<String>) -> Self {
        self.name = Some(name.into().into_boxed_str());
        self
    }

    /// Says how the thread's stack starts and grows.
    pub fn stack(mut self, settings: Settings) -> Self {
        self.settings = Some(settings);
        self
    }

    /// For a C library, all of whose threads have one closure: tells its spawn sites apart, and says
    /// how much stack even the shallowest of them needs.
    #[doc(hidden)]
    pub fn routine(mut self, address: usize, least_room: usize) -> Self {
        (self.routine, self.least_room) = (address, least_room);
        self
    }

    /// Starts a thread that runs `f`.
    pub fn spawn<F, T>(self, f: F) -> Result<JoinHandle<T>, SpawnError>
    where
        F: FnOnce() -> T + Send + 'static,
        T: Send + 'static,
    {
        let Self {
            mut name,
            settings,
            routine,
            least_room,
        } = self;
        let mut f = ManuallyDrop::new(f);
        // On its own stack the spawner could overflow half way, and leave a task that never runs.
        let spawned = system::call(|| {
            if let Some(settings) = &settings {
                settings.validate().map_err(SpawnError::Settings)?;
            }
            let mut settings = settings.unwrap_or_else(|| *stack::DEFAULTS.lock());
            let asked = settings.first_segment;
            let site = run::<F, T> as *const () as usize ^ routine;
            let habit = habits::at_spawn(site, least_room, &mut settings);
            let (task, top) = loop {
                match Task::allocate::<F, T>(Kind::Thread, &settings) {
                    Some(allocated) => break allocated,
                    // What earlier threads did must not fail a spawn that has the memory it asked for.
                    None if settings.first_segment != asked => settings.first_segment = asked,
                    None => return Err(SpawnError::NoMemory),
                }
            };
            // SAFETY: the task is new, and has room for `f`, which is not used again here.
            unsafe {
                (*task).name = name.take();
                (*task).habit.set(habit);
                (*task)
                    .payload::<F>()
                    .copy_from_nonoverlapping(&raw const *f, 1);
                Ok(start(&*task, top, run::<F, T>))
            }
        });
        if spawned.is_err() {
            // SAFETY: no thread took it.
            unsafe { ManuallyDrop::drop(&mut f) };
        }
        spawned.map(JoinHandle::new)
    }
}

/// # Safety
///
/// `task` is new, and `top` is its initial stack pointer.
unsafe fn start(task: &'static Task, top: usize, entry: extern "C" fn() -> !) -> Thread {
    let suspended = (top - size_of::<Suspended>()) as *mut Suspended;
    // SAFETY: even an empty first segment has a reserve, which is larger than this.
    unsafe { suspended.write(Suspended::starting(entry)) };
    task.tcb.platform.saved_sp.set(suspended as usize);
    tools::spawned(task);
    let thread = Thread::new(task);
    wait::lock().admit(task);
    thread
}

extern "C" fn run<F: FnOnce() -> T, T>() -> ! {
    // SAFETY: `spawn` left an `F` there for this thread, and made room for a `T`.
    unsafe {
        let f = Task::running().payload::<F>().read();
        join::end_with(f())
    }
}

/// Why a thread was not started.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum SpawnError {
    /// The heap has no room for it.
    NoMemory,
    /// Its stack settings are invalid.
    Settings(SettingsError),
}

impl fmt::Display for SpawnError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::NoMemory => f.write_str("no memory is left"),
            Self::Settings(error) => error.fmt(f),
        }
    }
}

impl core::error::Error for SpawnError {}
