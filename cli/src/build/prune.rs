//! Keeps the cache of builds from growing without bound. A failure here never fails a build.

use std::fs::{self, File};
use std::path::Path;

/// How many workshops are kept. Each package has one, and single files share one.
const WORKSHOPS: usize = 24;
/// How many single files a workshop builds before it starts afresh.
const PROGRAMS: usize = 128;

/// Removes the workshops in `builds` that were entered longest ago, unless they are in use.
pub fn old_workshops(builds: &Path) {
    let entered = |entry: fs::DirEntry| {
        let time = entry.path().join("lock").metadata().ok()?.modified().ok()?;
        Some((time, entry.path()))
    };
    let entries = builds.read_dir().into_iter().flatten().flatten();
    let mut workshops: Vec<_> = entries.filter_map(entered).collect();
    workshops.sort();
    for (_, folder) in workshops.iter().rev().skip(WORKSHOPS) {
        if let Ok(lock) = File::open(folder.join("lock"))
            && lock.try_lock().is_ok()
        {
            let _ = fs::remove_dir_all(folder);
        }
    }
}

/// Empties a workshop, which the caller has entered, if it is full. That costs one build of the
/// kernel, and needs no knowledge of which of cargo's files belong to which program.
pub fn full_workshop(folder: &Path) {
    let packages = folder.join("packages");
    if packages.read_dir().is_ok_and(|all| all.count() > PROGRAMS) {
        let _ = fs::remove_dir_all(folder.join("target"));
        let _ = fs::remove_dir_all(packages);
    }
}

#[cfg(test)]
mod tests {
    use std::time::{Duration, UNIX_EPOCH};

    use super::*;

    #[test]
    fn the_oldest_workshops_go_unless_they_are_in_use() {
        let builds = tempfile::tempdir().unwrap();
        let folder = |index: usize| builds.path().join(index.to_string());
        let enter = |index: usize| {
            fs::create_dir(folder(index)).unwrap();
            let lock = File::create(folder(index).join("lock")).unwrap();
            lock.set_modified(UNIX_EPOCH + Duration::from_secs(index as u64))
                .unwrap();
            lock
        };
        let locks: Vec<File> = (0..WORKSHOPS + 3).map(enter).collect();
        locks[1].lock().unwrap();

        old_workshops(builds.path());
        let gone: Vec<usize> = (0..locks.len())
            .filter(|&it| !folder(it).exists())
            .collect();
        assert_eq!(gone, [0, 2]);
    }

    #[test]
    fn a_workshop_is_emptied_only_when_it_is_full() {
        let workshop = tempfile::tempdir().unwrap();
        let target = workshop.path().join("target");
        fs::create_dir(&target).unwrap();
        for count in 1..=PROGRAMS + 1 {
            fs::create_dir_all(workshop.path().join(format!("packages/{count}"))).unwrap();
            full_workshop(workshop.path());
            assert_eq!(target.exists(), count <= PROGRAMS);
        }
    }
}
