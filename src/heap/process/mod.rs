//! What runs when the allocator is loaded and when the process exits. These steps may make libc
//! allocate, which is why they are no part of start-up.

mod fork;

use core::fmt::Write;

use crate::heap::blocks::threads;
use crate::heap::instance::{START_LOCK, has_started};
use crate::heap::start::started;
use crate::heap::stats;
use crate::heap::upkeep::thread as upkeep_thread;
use crate::system::message::Stderr;
use crate::system::process::pin_library;

/// Ahead of the program's own constructors, which may start threads or fork.
#[used]
#[unsafe(link_section = ".init_array.00100")]
static AT_LOAD: extern "C" fn() = {
    extern "C" fn at_load() {
        {
            let _held = START_LOCK.lock();
            threads::prepare();
        }
        fork::register_handlers();
        upkeep_thread::anchor_here(true);
        pin_library();
    }
    at_load
};

#[used]
#[unsafe(link_section = ".fini_array.00100")]
static AT_EXIT: extern "C" fn() = {
    extern "C" fn at_exit() {
        if has_started() && started().settings.stats {
            let _ = write!(Stderr::new(), "{}", stats::read());
        }
        #[cfg(feature = "profiling")]
        crate::heap::sampling::files::write_at_exit();
    }
    at_exit
};
