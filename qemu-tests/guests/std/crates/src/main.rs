//! Crates from the registry, as they come.

use std::collections::HashSet;
use std::sync::Barrier;

use rayon::prelude::*;

fn main() {
    match std::env::args().nth(1).as_deref() {
        Some("syn") => parse(),
        _ => compute(),
    }
}

fn parse() {
    const DEPTH: usize = 20_000;
    let text = format!("{}1{}", "-(".repeat(DEPTH), ")".repeat(DEPTH));
    let expression: syn::Expr = syn::parse_str(&text).unwrap();
    let levels = std::iter::successors(Some(&expression), |outer| match outer {
        syn::Expr::Unary(unary) => Some(&unary.expr),
        syn::Expr::Paren(parentheses) => Some(&parentheses.expr),
        _ => None,
    });
    let count = levels.count();
    drop(expression);
    println!("{count} levels");
}

fn compute() {
    unsafe extern "C" {
        safe fn sched_getcpu() -> i32;
    }
    let is_prime = |n: &u32| (2..=n.isqrt()).all(|divisor| !n.is_multiple_of(divisor));
    let primes = (2..200_000).into_par_iter().filter(is_prime).count();

    // No worker stops until every CPU has been seen to run one.
    let workers = rayon::current_num_threads();
    let (cpus, all_busy) = (std::sync::Mutex::new(HashSet::new()), Barrier::new(workers));
    rayon::broadcast(|_| {
        all_busy.wait();
        while cpus.lock().unwrap().len() < workers {
            cpus.lock().unwrap().insert(sched_getcpu());
            std::hint::black_box((2..2000).filter(is_prime).count());
        }
    });
    println!("{primes} primes on {workers} CPUs");
}
