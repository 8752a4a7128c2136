//! Runs the cases that its arguments name.

mod budget;
mod panics;
mod system;
mod threads;

fn main() {
    for case in std::env::args().skip(1) {
        match &*case {
            "locks" => threads::locks(),
            "waits" => threads::waits(),
            "locals" => threads::locals(),
            "growth" => threads::growth(),
            "parked" => threads::parked(),
            "deadlock" => threads::deadlock(),
            "futex" => system::futex(),
            "guarded_stack" => system::guarded_stack(4096),
            "hit_guard" => system::guarded_stack(4095),
            "streams" => system::streams(),
            "random" => system::random(),
            "absent" => system::absent(),
            "unwinding" => panics::unwinding(),
            "foreign_frames" => panics::foreign_frames(),
            "own_stack" => panics::own_stack(),
            "poison" => panics::poison(),
            "backtrace" => panics::backtrace(),
            "unwinding_cost" => panics::cost(),
            "uncaught" => panics::uncaught(),
            "soft_budget" => budget::soft_budget(),
            "settings" => budget::settings(),
            "check_cost" => budget::cost(),
            "overflow" => budget::overflow(),
            _ => panic!("no case {case}"),
        }
        println!("{case} ok");
    }
}

/// On Linux, a thread needs this much for the deepest cases.
fn roomy() -> std::thread::Builder {
    std::thread::Builder::new().stack_size(256 << 20)
}

/// Runs `f` on a new thread, and asserts that its stack grew.
fn growing<T: Send>(f: impl FnOnce() -> T + Send) -> T {
    std::thread::scope(|scope| {
        let thread = roomy().spawn_scoped(scope, || {
            let result = f();
            assert!(stacklet_stack::usage().splits > 3 || !cfg!(stacklet));
            result
        });
        thread.unwrap().join().unwrap()
    })
}

/// With `--icount`, the instructions that `f` takes.
fn instructions(f: impl FnOnce()) -> u128 {
    let start = std::time::Instant::now();
    f();
    start.elapsed().as_nanos()
}
