//! What runs when the allocator is loaded and when the process exits. These steps may make libc
//! allocate, which is why they are no part of start-up.

mod exit;
pub mod fork;
mod locks;

use crate::heap::instance::START_LOCK;
use crate::heap::observers::observers;
use crate::heap::start;
use crate::heap::upkeep_thread;
use crate::system::process::pin_library;
use crate::system::{late_symbols, scheduling, thread};

/// Ahead of the program's own constructors, which may start threads or fork.
#[used]
#[unsafe(link_section = ".init_array.00100")]
static AT_LOAD: extern "C" fn() = {
    extern "C" fn at_load() {
        late_symbols::look_up_all();
        scheduling::remember_cpus_of(thread::process_id());
        {
            let _held = START_LOCK.lock();
            start::prepare_for_exits();
        }
        fork::register_handlers();
        upkeep_thread::anchor_here(true);
        pin_library();
        observers().for_each(|observer| observer.at_load());
    }
    at_load
};
