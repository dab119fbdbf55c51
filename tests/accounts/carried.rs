//! Carrying an account to other threads, and running in none.

use std::thread;

use crate::*;

#[test]
fn a_bound_closure_runs_in_its_account_on_any_thread_and_keeps_it_open() {
    in_both_modes(|| {
        let runtime = tokio::runtime::Builder::new_multi_thread().worker_threads(1).build().unwrap();
        let request = async {
            let account = Account::current().unwrap();
            let on_thread = thread::spawn(account.bind(|| block(MIB)));
            let blocking = tokio::task::spawn_blocking(account.bind(|| block(2 * MIB)));
            let spawned = tokio::spawn(account.scope(async { block(4 * MIB) }));
            let rows = [on_thread.join().unwrap(), blocking.await.unwrap(), spawned.await.unwrap()];
            (rows, account.bind(|| block(8 * MIB)))
        };
        let (_rows, later) = runtime.block_on(Account::new("tenant").scope(request));
        let _more = later();
        assert_eq!((listed()[0].1 / MIB, Account::current()), (15, None));
    });
}

#[test]
fn a_job_that_runs_inside_anothers_wait_is_charged_to_its_own_account_or_to_none() {
    in_both_modes(|| {
        let (waiting, other) = (Account::new("waiting"), Account::new("other"));
        let job = || Account::current().unwrap_or(Account::none()).bind(|| (block(MIB), Account::current()));
        let (others, nobodys) = (within(&other, job), job());
        let done = within(&waiting, || [others(), nobodys(), (block(2 * MIB), Account::current())]);
        assert_eq!((waiting.live_bytes(), other.live_bytes()), (2 * MIB, MIB));
        assert_eq!(done.map(|(_, account)| account), [Some(other), None, Some(waiting)]);
    });
}

#[test]
fn no_account_has_no_figures_and_no_limit_and_its_children_are_top_level() {
    in_both_modes(|| {
        let none = Account::none();
        none.set_limit(0);
        let _guard = none.on_over_limit(|| std::process::abort());
        let _rows = [within(&none, || block(MIB)), within(&none.child("top"), || block(2 * MIB))];
        assert_eq!((none.live_bytes(), none.peak_bytes(), none.is_over_limit()), (0, 0, false));
        assert_eq!(listed(), [("top".into(), 2 * MIB)]);
    });
}

#[test]
#[cfg(all(feature = "malloc", target_env = "gnu", not(target_feature = "crt-static")))]
fn an_account_that_chooses_to_passes_to_the_threads_that_are_started_inside_it() {
    fn on_thread<T: Send + 'static>(work: fn() -> T) -> T {
        thread::spawn(work).join().unwrap()
    }
    in_both_modes(|| {
        let tenant = Account::new("tenant");
        let query = tenant.child("query");
        assert_eq!(within(&query, || on_thread(Account::current)), None);
        tenant.set_passes_to_threads(true);
        assert_eq!(within(&query, || on_thread(|| on_thread(Account::current))).as_ref(), Some(&tenant));
        assert_eq!(within(&Account::new("other"), || on_thread(Account::current)), None);
        query.set_passes_to_threads(true);
        assert_eq!(within(&query, || on_thread(Account::current)).as_ref(), Some(&query));

        // The callbacks' thread is everybody's.
        let (sender, heard) = std::sync::mpsc::channel();
        let guard = within(&query, || query.on_over_limit(move || _ = sender.send(Account::current())));
        let (go, told) = std::sync::mpsc::channel();
        let worker = within(&query, || thread::spawn(move || told.recv().map(|()| block(8 * MIB))));
        let excess = within(&query, || block(MIB));
        query.set_limit(0);
        assert_eq!(heard.recv(), Ok(None));

        // The thread keeps the account open.
        drop((guard, excess, query, tenant));
        go.send(()).unwrap();
        let _rows = worker.join().unwrap();
        assert_eq!(listed()[0].1 / MIB, 8);
    });
}

#[test]
#[cfg(all(feature = "malloc", target_env = "gnu", not(target_feature = "crt-static")))]
fn a_thread_gives_up_a_passed_account_however_it_ends() {
    use std::ffi::c_void;
    use std::ptr::{null, null_mut};
    type Routine = unsafe extern "C-unwind" fn(*mut c_void) -> *mut c_void;
    unsafe extern "C-unwind" {
        fn pthread_create(thread: *mut libc::pthread_t, _: *const c_void, _: Routine, _: *mut c_void) -> i32;
        fn pthread_exit(result: *mut c_void) -> *mut c_void;
    }
    extern "C-unwind" fn returns(result: *mut c_void) -> *mut c_void {
        result
    }
    in_both_modes(|| {
        for routine in [returns, pthread_exit] as [Routine; 2] {
            let account = Account::new("library");
            account.set_passes_to_threads(true);
            let (mut thread, mut result) = (0, null_mut());
            std::mem::forget(account.enter());
            // SAFETY: the routines read nothing, and the thread is joined once.
            unsafe {
                assert_eq!(pthread_create(&mut thread, null(), routine, 7 as _), 0);
                assert_eq!(libc::pthread_join(thread, &mut result), 0);
            }
            drop(account);
            assert_eq!((result.addr(), Account::current()), (7, None));
        }
    });
}

#[test]
#[cfg(not(feature = "malloc"))]
fn passing_to_threads_without_the_c_heap_gives_one_warning() {
    let outcome = in_child(&[], || (0..2).for_each(|_| Account::new("library").set_passes_to_threads(true)));
    outcome.assert_passed(&[]);
    assert_eq!(outcome.stderr.matches("needs the `malloc` feature").count(), 1, "{}", outcome.stderr);
}
