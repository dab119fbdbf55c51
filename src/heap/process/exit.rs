//! What runs when the process exits.

use core::fmt::Write;

use crate::heap::instance::has_started;
use crate::heap::start::started;
use crate::heap::stats;
use crate::system::message::Stderr;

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
