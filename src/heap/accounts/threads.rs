//! Accounts that pass to the threads that are started inside them.

use core::sync::atomic::Ordering::Relaxed as Unordered;

use super::Handle;

impl Handle {
    pub fn set_passes_to_threads(&self, passes: bool) {
        if passes {
            new_threads::prepare();
        }
        if let Some(record) = self.id().record() {
            record.passes_to_threads.store(passes, Unordered);
        }
    }
}

#[cfg(all(feature = "malloc", target_env = "gnu", not(target_feature = "crt-static")))]
pub mod new_threads {
    use core::cell::Cell;
    use core::ffi::c_void;
    use core::mem::ManuallyDrop;

    use super::{Handle, Unordered};
    use crate::heap::accounts::{current, enter};
    use crate::heap::instance::START_LOCK;
    use crate::system::thread::ExitHook;

    static EXIT: ExitHook = ExitHook::new();

    std::thread_local! {
        /// libc would register a destructor under the loader's lock, which the thread's creator may hold.
        static PASSED: Cell<ManuallyDrop<Handle>> = const { Cell::new(ManuallyDrop::new(Handle::NONE)) };
    }

    fn hold(account: Handle) -> Handle {
        ManuallyDrop::into_inner(PASSED.replace(ManuallyDrop::new(account)))
    }

    pub(super) fn prepare() {
        extern "C" fn at_thread_exit(_: *mut c_void) {
            hold(Handle::NONE).wake_if_over();
        }
        let _held = START_LOCK.lock();
        EXIT.create(at_thread_exit);
    }

    /// The nearest account that passes to threads, from the calling thread's up.
    pub fn account_to_pass() -> Option<Handle> {
        let inner = Handle::to(current())?;
        let passing = inner.id().lineage().filter(|record| record.passes_to_threads.load(Unordered));
        passing.filter_map(|record| Handle::to(record.id())).next()
    }

    /// Puts the calling thread in the account, which stays open until the thread exits.
    pub fn adopt(account: Handle) {
        let id = account.id();
        if EXIT.arm() {
            hold(account);
        }
        enter(id);
    }
}

#[cfg(not(all(feature = "malloc", target_env = "gnu", not(target_feature = "crt-static"))))]
mod new_threads {
    use core::sync::atomic::AtomicBool;

    pub fn prepare() {
        static WARNED: AtomicBool = AtomicBool::new(false);
        if !WARNED.swap(true, super::Unordered) {
            crate::system::message::warn(format_args!(
                "accounts do not pass to threads: that needs the `malloc` feature and a dynamically linked glibc"
            ));
        }
    }
}
