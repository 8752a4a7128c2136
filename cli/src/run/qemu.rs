//! Starts QEMU, and sees to it that QEMU ends.

use std::io::{self, Read, Seek, Write};
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixStream;
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::{Command, Stdio};
use std::sync::Mutex;
use std::sync::mpsc::{self, Receiver, RecvTimeoutError};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use object::{Object, ObjectSegment};

use super::Cpu;
use crate::build::Boot;
use crate::tools::Tool;
use crate::{disk, output, size};

const MIB: u64 = 1 << 20;
/// As much as the direct boot's page tables map.
const MOST_MEMORY: u64 = 256 << 30;
/// How long a kernel whose time is up may take to begin its report, or pause in it.
const GRACE: Duration = Duration::from_secs(5);

#[derive(clap::Args)]
pub struct Machine {
    /// The machine's memory
    #[arg(long, value_name = "SIZE", default_value = "256M", value_parser = size::memory)]
    mem: u64,
    /// The number of CPUs, from 1 to 8
    #[arg(long, value_name = "N", default_value_t = 1, value_parser = clap::value_parser!(u8).range(1..=8))]
    cpus: u8,
    /// Emulate the CPU, or use the host's
    #[arg(long, value_enum, default_value_t = Cpu::Tcg)]
    pub accel: Cpu,
    /// Let each instruction take one nanosecond, so that rdtsc counts them and runs repeat exactly
    #[arg(long)]
    icount: bool,
}

impl Machine {
    /// QEMU with this machine, and the serial port on its standard output.
    pub fn command(&self) -> Result<Command> {
        ensure!(
            self.mem <= MOST_MEMORY,
            "--mem is at most {}G",
            MOST_MEMORY >> 30
        );
        ensure!(
            !self.icount || self.accel == Cpu::Tcg,
            "--icount needs --accel tcg"
        );
        let mut command = Command::new(Tool::Qemu.find()?);
        command
            .args([
                "-nodefaults",
                "-no-user-config",
                "-no-reboot",
                "-display",
                "none",
            ])
            .args(["-machine", "pc"])
            .args(self.accel.arguments())
            .args(["-m", &format!("{}M", self.mem.div_ceil(MIB))])
            .args(["-smp", &self.cpus.to_string()])
            .args(["-device", "isa-debug-exit,iobase=0xf4,iosize=1"])
            // As a file, the port waits for a slow reader and loses nothing.
            .args(["-serial", "file:/dev/stdout"]);
        if self.icount {
            // The seed is that of `rdrand`.
            command.args(["-icount", "shift=0,sleep=off", "-seed", "1"]);
        }
        Ok(command)
    }

    /// With too little memory, the loaders fail in silence.
    pub fn check_memory(&self, image: &[u8], boot: Boot) -> Result<()> {
        let loaded: u64 = object::File::parse(image)?
            .segments()
            .map(|it| it.size())
            .sum();
        let (firmware, copies) = match boot {
            Boot::Direct => (2 * MIB, loaded),
            Boot::Bios => (20 * MIB, 2 * loaded),
            Boot::Uefi => (44 * MIB, 2 * loaded),
        };
        let heap = 3 * MIB + u64::from(self.cpus) * MIB / 4;
        let least = (firmware + copies + heap).div_ceil(MIB);
        ensure!(
            self.mem >= least * MIB,
            "too little memory: this program needs --mem {least}M or more just to boot"
        );
        Ok(())
    }
}

/// `file` is in QEMU's working folder. Its bare name needs no escaping.
pub fn boot_from(command: &mut Command, file: &Path, boot: Boot) -> Result<()> {
    let name = file.file_name().unwrap_or_default().to_string_lossy();
    if boot == Boot::Uefi {
        command.arg("-bios").arg(disk::uefi_firmware()?);
    }
    if boot == Boot::Bios {
        // The BIOS bootloader halts if it cannot set a video mode.
        command.args(["-device", "VGA"]);
    }
    match boot {
        Boot::Direct => command.args(["-kernel", &name]),
        Boot::Bios | Boot::Uefi => command.args(["-drive", &format!("format=raw,file={name}")]),
    };
    Ok(())
}

/// Lets the kernel read `contents`. To the kernel a missing file is an empty one.
pub fn hand_over(command: &mut Command, folder: &Path, name: &str, contents: &[u8]) -> Result<()> {
    ensure!(
        contents.len() < 2 << 30,
        "QEMU takes less than 2 GiB of {name}"
    );
    if !contents.is_empty() {
        output::write(&folder.join(name), contents)?;
        command.args(["-fw_cfg", &format!("name=opt/stacklet/{name},file={name}")]);
    }
    Ok(())
}

/// Why QEMU is gone, for when the kernel has not said.
pub enum Ending {
    /// With `-no-reboot`, a triple fault looks like success.
    Reset,
    TimedOut,
    /// Nobody reads our standard output any more.
    ReaderGone,
    Failed(String),
}

/// How far the kernel has come.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Stage {
    Booting,
    Running,
    /// It has sent so many records of its last report.
    Reporting(usize),
}

/// Runs QEMU to its end, and gives `receive` what comes from the serial port.
pub fn run(
    mut command: Command,
    timeout: Option<Duration>,
    mut receive: impl FnMut(&[u8]) -> io::Result<Stage>,
) -> Result<Ending> {
    let mut complaints = tempfile::tempfile()?;
    // QEMU's monitor is on its standard input, which nobody else can reach.
    let (monitor, far_end) = UnixStream::pair()?;
    command
        .args(["-chardev", "socket,id=monitor,fd=0", "-mon", "monitor"])
        .stdin(OwnedFd::from(far_end))
        .stdout(Stdio::piped())
        .stderr(complaints.try_clone()?);
    die_with_us(&mut command);
    let mut child = command.spawn().context("cannot start QEMU")?;
    let mut serial = child.stdout.take().expect("it is piped");
    let child = Mutex::new(child);
    let kill = || child.lock().is_ok_and(|mut child| child.kill().is_ok());

    let stage = Mutex::new(Stage::Booting);
    let (done, until_done) = mpsc::channel::<()>();
    let (copied, timed_out) = std::thread::scope(|scope| {
        let (stage, monitor) = (&stage, &monitor);
        let watchdog = scope.spawn(move || watch(timeout, until_done, stage, monitor, kill));
        let mut buffer = [0; 4096];
        let copied = loop {
            match serial.read(&mut buffer) {
                Ok(len @ 1..) => match receive(&buffer[..len]) {
                    Ok(now) => *stage.lock().expect("nothing panics under it") = now,
                    Err(error) => break Err(error),
                },
                end => break end,
            }
        };
        drop(done);
        (copied, watchdog.join().unwrap_or(false))
    });
    if copied.is_err() {
        kill();
    }
    let status = child.into_inner().expect("killing does not panic").wait()?;

    match copied {
        Err(error) if error.kind() == io::ErrorKind::BrokenPipe => Ok(Ending::ReaderGone),
        Err(error) => Err(error).context("cannot pass on the program's output"),
        Ok(_) if timed_out => Ok(Ending::TimedOut),
        Ok(_) if status.success() => Ok(Ending::Reset),
        Ok(_) => {
            let mut text = String::new();
            complaints.rewind()?;
            complaints.read_to_string(&mut text)?;
            Ok(Ending::Failed(
                format!("{status}\n{text}").trim_end().to_owned(),
            ))
        }
    }
}

/// Ends the run at its time-out, unless `done` closes first. Returns whether it did.
///
/// A non-maskable interrupt makes the kernel report and power off, even in a loop with interrupts
/// off. A kernel that does not answer is killed.
fn watch(
    timeout: Option<Duration>,
    done: Receiver<()>,
    stage: &Mutex<Stage>,
    mut monitor: &UnixStream,
    kill: impl Fn() -> bool,
) -> bool {
    let outlasts = |time| done.recv_timeout(time) == Err(RecvTimeoutError::Timeout);
    let now = || *stage.lock().expect("nothing panics under it");
    if !outlasts(timeout.unwrap_or(Duration::MAX)) {
        return false;
    }
    let mut seen = now();
    let interrupts = match seen {
        Stage::Booting => return kill(),
        Stage::Running => monitor.write_all(b"nmi\n").is_ok(),
        // The program ended in time, and only its trace is long.
        Stage::Reporting(_) => false,
    };
    while outlasts(GRACE) {
        if std::mem::replace(&mut seen, now()) == seen {
            return kill();
        }
    }
    interrupts
}

/// Has Linux kill the child when this thread ends, by whatever signal.
#[expect(unsafe_code, reason = "there is no safe way to run code before exec")]
fn die_with_us(command: &mut Command) {
    let parent = std::process::id();
    // SAFETY: the closure makes only system calls, which are safe between fork and exec.
    unsafe {
        command.pre_exec(move || {
            // We may have been killed before the request was made.
            if libc::prctl(libc::PR_SET_PDEATHSIG, libc::SIGKILL) != 0
                || libc::getppid() as u32 != parent
            {
                return Err(io::Error::last_os_error());
            }
            Ok(())
        });
    }
}
