//! The functions of Linux that have no meaning here. Each fails in its own manner, with `ENOSYS`,
//! which `std` turns into `ErrorKind::Unsupported`.
//!
//! They are those that `std` names, and those that crates commonly call beside it.

use crate::errno::{self, ENOSYS};
use core::ffi::{c_char, c_int};

/// For a result of any integer type.
extern "C" fn minus_one() -> isize {
    errno::fail(ENOSYS, -1)
}

extern "C" fn null() -> usize {
    errno::fail(ENOSYS, 0)
}

extern "C" fn error_number() -> c_int {
    ENOSYS
}

// The disk.
aliases! {
    access, chdir, chmod, chown, chroot, closedir, copy_file_range, dirfd, faccessat, fallocate,
    fallocate64, fchdir, fchmod, fchmodat, fchown, fchownat, fdatasync, flock, fstatat,
    fstatat64, fstatfs, fstatfs64, fstatvfs, fstatvfs64, fsync, ftruncate, ftruncate64,
    futimens, inotify_add_watch, inotify_init1, inotify_rm_watch, lchown, link, linkat, mkdir,
    mkdirat, mkfifo, mknodat, mkstemp, mkstemp64, openat, openat64, pread, pread64, preadv,
    preadv64, pwrite, pwrite64, pwritev, pwritev64, readlinkat, renameat, renameat2, rmdir,
    sendfile, sendfile64, splice, statfs, statfs64, statvfs, statvfs64, symlink, symlinkat,
    truncate, truncate64, unlinkat, utimensat, utimes
    => minus_one
}
aliases! {
    fdopendir, getcwd, mkdtemp, opendir, readdir, readdir64, realpath
    => null
}
aliases! {
    posix_fadvise, posix_fadvise64, posix_fallocate, posix_fallocate64
    => error_number
}

// The network, pipes and terminals.
aliases! {
    accept, accept4, bind, connect, dup, dup2, dup3, epoll_create, epoll_create1, epoll_ctl,
    epoll_pwait, epoll_wait, eventfd, gethostname, getifaddrs, getpeername, getsockname,
    getsockopt, ioctl, listen, pipe, pipe2, ppoll, recv, recvfrom, recvmmsg, recvmsg,
    __res_init, select, send, sendmmsg, sendmsg, sendto, setsockopt, shutdown, socket,
    socketpair, tcgetattr, tcsetattr, timerfd_create, timerfd_settime
    => minus_one
}

// Processes, users and signals.
aliases! {
    execv, execve, execvp, fork, getpriority, getrusage, kill, killpg, prctl, sched_setaffinity,
    setgid, setgroups, setpgid, setpriority, setsid, setuid, sigaddset, sigaltstack,
    sigemptyset, sigfillset, sigprocmask, sysinfo, uname, wait4, waitid, waitpid
    => minus_one
}
aliases! {
    getgrgid_r, getpwnam_r, getpwuid_r, posix_spawn, posix_spawn_file_actions_adddup2,
    posix_spawn_file_actions_destroy, posix_spawn_file_actions_init, posix_spawnattr_destroy,
    posix_spawnattr_init, posix_spawnattr_setflags, posix_spawnattr_setpgroup,
    posix_spawnattr_setsigdefault, posix_spawnp, pthread_getname_np, pthread_kill,
    pthread_setaffinity_np, pthread_sigmask
    => error_number
}

// Page tables and shared libraries.
aliases! {
    dlclose, madvise, memfd_create, mlock, mremap, msync, munlock, shm_open
    => minus_one
}
aliases! {
    dladdr, dlopen
    => null
}

#[unsafe(no_mangle)]
extern "C" fn dlerror() -> *const c_char {
    c"Stacklet has no shared libraries".as_ptr()
}

#[unsafe(no_mangle)]
extern "C" fn getaddrinfo() -> c_int {
    const EAI_SYSTEM: c_int = -11;
    errno::fail(ENOSYS, EAI_SYSTEM)
}
aliases!(getnameinfo => getaddrinfo);

/// There never is a list to free.
#[unsafe(no_mangle)]
extern "C" fn freeaddrinfo() {}
aliases!(freeifaddrs => freeaddrinfo);

#[unsafe(no_mangle)]
extern "C" fn gai_strerror() -> *const c_char {
    c"Stacklet has no network".as_ptr()
}
