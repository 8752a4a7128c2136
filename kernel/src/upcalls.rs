//! Every call that goes up the layers. A test keeps any other from creeping in.
//!
//! One more goes up without being a call: the hardware enters `traps/interrupt.s` from whatever code
//! it interrupts, and that leads to the scheduler.

/// No memory → take back spares. They belong to threads, which only the scheduler can stop.
pub(crate) use crate::sched::spares::without_spares;
/// Addresses are to be reused → stop the other CPUs, so that they forget the old pages.
pub(crate) use crate::sched::world::stop as stop_world;
/// A CPU has reached long mode → let it join in.
pub(crate) use crate::start::cpu_entry;
/// Overflow → end the thread. Any call may overflow, and ending a thread needs the scheduler.
pub(crate) use crate::traps::overflow::on_overflow;

/// What the tools hear of. None of it changes what the kernel does, so a first reading can pass over
/// every `tools::` call.
pub(crate) mod tools {
    pub(crate) use crate::tools::debug::{
        note_halt, print_backtrace, print_backtrace_here, print_fault_backtrace,
        print_last_backtrace, print_last_backtrace_here, time_is_up,
    };
    pub(crate) use crate::tools::send_records as powering_off;
    pub(crate) use crate::tools::statistics::count_stack as stack_released;
    pub(crate) use crate::tools::trace::{
        end as ended, is_on as wants_stack_events, overflow as overflowed, spawn as spawned,
        stack_event, switch as switched,
    };
}
