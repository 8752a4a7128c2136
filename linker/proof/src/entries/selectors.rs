//! Loading a selector into the TCB's segment register clears its base. The next check would then read
//! address `0x70`, and the machine would reset without a word.

use std::collections::BTreeSet;

use iced_x86::{FlowControl, Instruction, Mnemonic};

use crate::program::Program;

/// How many callers up the base may be set again.
const DEPTH: u32 = 3;
/// How far past a load the proof looks.
const LONGEST_RUN: usize = 200;

/// Finds a function that calls checked code while the base is clear, and the one that has cleared it.
/// The functions in `unchecked` are about to lose their checks.
pub fn lost_tcb(program: &Program<'_>, boot: u64, unchecked: &BTreeSet<u64>) -> Option<(u64, u64)> {
    let image = program.image();
    let segment = image.runtime.tcb.segment;
    let functions = image.functions.iter().map(|function| function.range.start);
    let functions = Vec::from_iter(functions);
    let loads = |it: &Instruction| {
        matches!(it.mnemonic(), Mnemonic::Mov | Mnemonic::Pop) && it.op0_register() == segment
    };

    for &loader in &functions {
        let all = image.instructions_of(loader);
        let mut sites = Vec::from_iter(
            all.iter()
                .filter(|it| loads(it))
                .map(|it| (loader, it.next_ip())),
        );
        for _ in 0..DEPTH {
            let mut returning = BTreeSet::new();
            for (function, next) in sites {
                match follow(program, next, boot) {
                    End::Check(callee) if unchecked.contains(&callee) => {}
                    End::Check(_) => return Some((function, loader)),
                    End::Return => _ = returning.insert(function),
                    End::Other => {}
                }
            }
            if returning.is_empty() {
                break;
            }
            let calls = functions.iter().flat_map(|&caller| {
                let all = image.instructions_of(caller).into_iter();
                let calls = all
                    .filter(|it| it.is_call_near() && returning.contains(&it.near_branch_target()));
                calls.map(move |call| (caller, call.next_ip()))
            });
            sites = calls.collect();
        }
    }
    None
}

enum End {
    /// A call of this checked function.
    Check(u64),
    Return,
    /// The base is set again, the kernel is left, or the way on is not plain.
    Other,
}

/// Follows the straight way on from `address`.
fn follow(program: &Program<'_>, mut address: u64, boot: u64) -> End {
    use Mnemonic::{Iretq, Swapgs, Sysretq, Wrfsbase, Wrgsbase, Wrmsr};
    let image = program.image();
    for _ in 0..LONGEST_RUN {
        let next = image.instruction(address);
        let target = next.near_branch_target();
        address = next.next_ip();
        match next.flow_control() {
            _ if matches!(
                next.mnemonic(),
                Wrmsr | Wrfsbase | Wrgsbase | Swapgs | Iretq | Sysretq
            ) =>
            {
                break;
            }
            FlowControl::Call | FlowControl::UnconditionalBranch if target == boot => break,
            FlowControl::Call | FlowControl::UnconditionalBranch if program.is_checked(target) => {
                return End::Check(target);
            }
            FlowControl::UnconditionalBranch => address = target,
            // A far return that reloads `cs` is often the function's own, too.
            FlowControl::Return => return End::Return,
            FlowControl::Next | FlowControl::ConditionalBranch => {}
            _ => break,
        }
    }
    End::Other
}
