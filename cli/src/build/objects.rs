//! Turns the C, assembly and LLVM IR of a program into objects: on all cores, and each only once.

use std::cmp::Reverse;
use std::collections::BTreeSet;
use std::io::IsTerminal;
use std::path::{Path, PathBuf};
use std::sync::{Mutex, mpsc};
use std::thread;
use std::time::Duration;

use anyhow::Result;
use stacklet_linker::Origin;

use super::progress::Progress;
use super::{Build, c, inputs};
use crate::cache::Shelf;
use crate::output;

/// LLVM recurses as deeply here as on a main thread.
const STACK_BYTES: usize = 16 << 20;

/// What came of one source. A later build shows the same warnings.
pub struct Compiled {
    pub object: Result<Vec<u8>>,
    pub messages: Vec<u8>,
}

impl Compiled {
    pub fn get(shelf: &Shelf, key: &str) -> Option<Self> {
        let entry = shelf.get(key)?;
        let (length, rest) = entry.split_first_chunk()?;
        let (messages, object) = rest.split_at_checked(usize::from_le_bytes(*length))?;
        Some(Self {
            object: Ok(object.to_vec()),
            messages: messages.to_vec(),
        })
    }

    pub fn put(&self, shelf: &Shelf, key: &str) {
        if let Ok(object) = &self.object {
            let length = self.messages.len().to_le_bytes();
            shelf.put(key, &[&length[..], &self.messages, object].concat());
        }
    }

    /// Shows the messages, and writes the object.
    fn finish(self, path: &Path, progress: &Progress) -> Result<()> {
        let messages = String::from_utf8_lossy(&self.messages);
        progress.print(&match std::io::stderr().is_terminal() {
            true => messages,
            false => console::strip_ansi_codes(&messages),
        });
        output::write(path, self.object?)
    }
}

/// Returns the objects of `sources`, in their order.
pub(super) fn compile(
    build: &Build<'_>,
    compiler: c::Compiler,
    flags: &c::Flags,
    sources: &[PathBuf],
) -> Result<Vec<PathBuf>> {
    let object = |index: usize| {
        let stem = sources[index].file_stem().unwrap_or_default().display();
        build.scratch.join(format!("{index}-{stem}.o"))
    };
    let is_ir = |source: &Path| {
        source
            .extension()
            .is_some_and(|it| it.eq_ignore_ascii_case("ll"))
    };
    let needs_compiler = !sources.iter().all(|source| is_ir(source));
    let setup = needs_compiler.then(|| c::Setup::new(build, compiler, flags));
    let (setup, shelf) = (setup.transpose()?, Shelf::named("objects")?);

    in_parallel(
        sources,
        |index| match (&setup, &*sources[index]) {
            (Some(setup), source) if !is_ir(source) => {
                setup.compile(source, &object(index), &shelf)
            }
            (_, source) => Ok(Compiled {
                object: build.generate(&inputs::read_text(source)?, source, Origin::Handwritten),
                messages: Vec::new(),
            }),
        },
        |index, compiled, progress| compiled.finish(&object(index), progress),
    )?;
    Ok((0..sources.len()).map(object).collect())
}

enum News {
    Started,
    Ended(Result<Compiled>),
}

/// Does `work` for each source on other threads, and `finish` on this one. After a failure no more
/// are started.
fn in_parallel(
    sources: &[PathBuf],
    work: impl Fn(usize) -> Result<Compiled> + Sync,
    finish: impl Fn(usize, Compiled, &Progress) -> Result<()>,
) -> Result<()> {
    // The largest go first, or one of them would be left to run alone at the end.
    let mut waiting: Vec<usize> = (0..sources.len()).collect();
    waiting
        .sort_by_cached_key(|&at| (sources[at].metadata().map_or(0, |it| it.len()), Reverse(at)));
    let waiting = Mutex::new(waiting);
    let queue = || waiting.lock().expect("nothing panics under this lock");
    let next = || queue().pop();
    let cores = thread::available_parallelism().map_or(1, usize::from);

    thread::scope(|scope| {
        let (sender, news) = mpsc::channel();
        for sender in vec![sender; cores.min(sources.len())] {
            let (next, work) = (&next, &work);
            let worker = thread::Builder::new().stack_size(STACK_BYTES);
            worker.spawn_scoped(scope, move || {
                while let Some(index) = next() {
                    let _ = sender.send((index, News::Started));
                    let _ = sender.send((index, News::Ended(work(index))));
                }
            })?;
        }

        let (mut progress, mut running, mut done) = (Progress::new(), BTreeSet::new(), 0);
        let mut result = Ok(());
        loop {
            match news.recv_timeout(Duration::from_secs(1)) {
                Ok((index, News::Started)) => _ = running.insert(index),
                Ok((index, News::Ended(compiled))) => {
                    running.remove(&index);
                    done += 1;
                    result = result.and(compiled.and_then(|it| finish(index, it, &progress)));
                    if result.is_err() {
                        queue().clear();
                    }
                }
                Err(mpsc::RecvTimeoutError::Timeout) => {}
                Err(mpsc::RecvTimeoutError::Disconnected) => return result,
            }
            if !running.is_empty() {
                let name = |&at: &usize| {
                    sources[at]
                        .file_name()
                        .unwrap_or_default()
                        .to_string_lossy()
                };
                let (names, all) = (Vec::from_iter(running.iter().map(name)), sources.len());
                progress.step(&format!(
                    "compiling ({done} of {all} done) {}",
                    names.join(", ")
                ));
            }
        }
    })
}
