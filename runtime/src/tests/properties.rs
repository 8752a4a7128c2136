//! What holds after any sequence of splits, returns and allocas.

use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use super::*;
use crate::grow::{SMALL_STACK, SPARES};

#[derive(Clone, Debug)]
enum Step {
    Split { frame: usize, arguments: usize },
    Leave,
    Alloca(usize),
    Wait,
}

fn steps() -> impl Strategy<Value = Vec<Step>> {
    let frames = prop_oneof![0..300usize, 0..100_000usize];
    let arguments = prop_oneof![Just(0), 0..600usize];
    let step = prop_oneof![
        5 => (frames, arguments).prop_map(|(frame, words)| Step::Split { frame, arguments: 8 * words }),
        5 => Just(Step::Leave),
        1 => (0..5000usize).prop_map(Step::Alloca),
        1 => Just(Step::Wait),
    ];
    prop::collection::vec(step, 0..120)
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 200,
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn every_split_keeps_its_promise(steps in steps(), stress: bool, extra in 0..200usize) {
        let thread = Thread::new(|settings| settings.extra_reserve = extra, stress);
        for step in steps {
            match step {
                Step::Split { frame, arguments } => {
                    let old_sp = thread.current().top() - 8;
                    let sp = thread.split(frame, arguments);
                    let segment = thread.current();
                    let floor = segment.base + usize::from(segment.tripwire) + crate::reserve() + extra;
                    let promised = if frame < 256 { 1 } else { frame };
                    prop_assert!(sp > segment.limit.get() && segment.limit.get() >= floor);
                    prop_assert!(sp + 8 + arguments <= segment.top() && sp - promised >= floor);
                    prop_assert!(sp % 16 == 8 && (arguments == 0 || sp % 64 == old_sp % 64));
                    if stress {
                        prop_assert_eq!((sp - promised, sp - promised), (floor, segment.limit.get()));
                    }
                }
                Step::Leave if thread.current().prev.is_some() => thread.leave(),
                Step::Leave => {}
                Step::Alloca(bytes) => prop_assert_eq!(thread.call(0).alloca(bytes) % 16, 0),
                // SAFETY: no code runs on it.
                Step::Wait => unsafe { thread.stack.drop_spares::<Host>() },
            }
            let spares = thread.current().and_newer().skip(1);
            let large_spares = spares.filter(|spare| spare.total.get() > SMALL_STACK).count();
            prop_assert!(large_spares <= SPARES && !(stress && thread.spares() > 0));
            let held = thread.stack.usage(thread.current().top()).held;
            prop_assert_eq!(held - thread.current().first.total.get(), live_sizes().iter().sum::<usize>());
        }
    }
}
