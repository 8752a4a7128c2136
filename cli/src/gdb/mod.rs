//! `stacklet run --gdb`: a machine that waits for gdb, and the command that connects to it.

use std::ffi::OsStr;
use std::os::unix::fs::PermissionsExt;
use std::os::unix::net::SocketAddr;
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::{Child, Command, Stdio};
use std::time::Duration;

use anyhow::{Context, Result};

use crate::output;

/// The first is the one that gdb loads.
const SCRIPTS: [(&str, &str); 3] = [
    ("stacklet.py", include_str!("stacklet.py")),
    ("stacklet_frames.py", include_str!("stacklet_frames.py")),
    ("stacklet_kernel.py", include_str!("stacklet_kernel.py")),
];

/// The files that gdb needs, in a folder that only this user can enter. The socket gives whoever
/// reaches it full control of the machine, which is why it is no TCP port.
pub struct Session {
    janitor: Child,
}

impl Session {
    /// Makes `qemu` wait for gdb before its first instruction, and says how to connect once it does.
    pub fn start(image: &[u8], qemu: &mut Command) -> Result<Self> {
        let folder = tempfile::Builder::new()
            .prefix("stacklet-gdb-")
            .permissions(std::fs::Permissions::from_mode(0o700))
            .tempdir()
            .context("cannot make a folder for gdb; check TMPDIR")?;
        let janitor = remove_after_us(folder.path())?;
        let folder = std::path::absolute(folder.keep())?;
        let session = Self { janitor };

        let is_plain = |path: &&str| !path.contains(char::is_control);
        let folder = folder.to_str().filter(is_plain);
        let folder = folder.context("gdb cannot take this folder's name; set TMPDIR to another")?;
        let [elf, script, socket] =
            ["program.elf", SCRIPTS[0].0, "socket"].map(|name| format!("{folder}/{name}"));
        SocketAddr::from_pathname(&socket)
            .with_context(|| format!("{socket} is too long for a socket; set TMPDIR to /tmp"))?;
        output::write(elf.as_ref(), image)?;
        for (name, text) in SCRIPTS {
            output::write(&Path::new(folder).join(name), text)?;
        }

        let path = socket.replace(',', ",,");
        let device = format!("socket,id=gdb,server=on,wait=off,path={path}");
        qemu.args(["-S", "-chardev", &device, "-gdb", "chardev:gdb"]);

        let connect = format!("stacklet connect {socket}");
        let command = shlex::try_join(["gdb", "-q", &elf, "-x", &script, "-ex", &connect])?;
        std::thread::spawn(move || {
            while !Path::new(&socket).exists() {
                std::thread::sleep(Duration::from_millis(10));
            }
            eprintln!("stacklet: waiting for gdb; in another terminal, run\n  {command}");
        });
        Ok(session)
    }
}

/// Starts a process that removes `folder` when its input closes. A session often ends by Ctrl-C,
/// and then no destructor of ours runs.
fn remove_after_us(folder: &Path) -> Result<Child> {
    let script = r#"read -r _; rm -rf -- "$1""#;
    Command::new("/bin/sh")
        .args([
            "-c".as_ref(),
            script.as_ref(),
            OsStr::new("sh"),
            folder.as_ref(),
        ])
        .stdin(Stdio::piped())
        .stdout(Stdio::null())
        .stderr(Stdio::null())
        .process_group(0)
        .spawn()
        .context("cannot start /bin/sh")
}

impl Drop for Session {
    fn drop(&mut self) {
        // Waiting closes its input first. A folder that stays is not worth an error.
        let _ = self.janitor.wait();
    }
}
