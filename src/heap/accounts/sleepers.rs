//! The tasks to wake when an account goes over its limit. Each is listed under its account and under every
//! ancestor.

use core::sync::atomic::AtomicBool;
use core::sync::atomic::Ordering::SeqCst;
use core::task::Waker;
use std::collections::BTreeMap;
use std::sync::{Arc, Mutex};

use super::per_process::{PerProcess, locked};
use super::{AccountId, Handle, bookkeeping};

/// A prime, so that records at any regular spacing use them all.
const SHARD_COUNT: usize = 31;

/// By account, and then by the task's address. No waker is woken, cloned or dropped under the lock, since
/// that runs the runtime's code.
#[derive(Default)]
#[repr(align(128))]
struct Shard(Mutex<BTreeMap<(AccountId, usize), Arc<Task>>>);

type Shards = [Shard; SHARD_COUNT];

static SHARDS: PerProcess<Shards> = PerProcess::new();

struct Task {
    waker: Waker,
    /// It has left at least one of its lists.
    is_woken: AtomicBool,
}

fn shard(shards: &Shards, account: AccountId) -> &Shard {
    &shards[account.to_word() % SHARD_COUNT]
}

/// Wakes the tasks of an account and of its descendants.
#[cold]
pub(super) fn wake(account: AccountId) {
    let tasks: Vec<Arc<Task>> = bookkeeping(|| {
        let mut list = locked(&shard(SHARDS.get_or_make(), account).0);
        let keys: Vec<_> = list.range((account, 0)..=(account, usize::MAX)).map(|(&key, _)| key).collect();
        keys.iter().filter_map(|key| list.remove(key)).collect()
    });
    for task in tasks.into_iter().filter(|task| !task.is_woken.swap(true, SeqCst)) {
        task.waker.wake_by_ref();
    }
}

pub(super) fn forget_after_fork() {
    SHARDS.forget_after_fork();
}

/// A task's place in the lists.
pub struct Sleeper {
    account: Handle,
    listed: Option<(&'static Shards, Arc<Task>)>,
}

impl Sleeper {
    pub fn new(account: Handle) -> Self {
        Self { account, listed: None }
    }

    #[inline]
    pub fn account(&self) -> &Handle {
        &self.account
    }

    /// Sees to it that the next [`wake`] wakes `waker`. A task that is listed already takes no lock.
    pub fn join(&mut self, waker: &Waker) {
        if let Some((shards, task)) = &self.listed
            && SHARDS.is(shards)
            && !task.is_woken.load(SeqCst)
            && task.waker.will_wake(waker)
        {
            return;
        }
        self.leave();
        let (shards, task) = (SHARDS.get_or_make(), Task { waker: waker.clone(), is_woken: false.into() });
        bookkeeping(|| {
            let task = Arc::new(task);
            for account in self.account.id().lineage().map(|record| record.id()) {
                locked(&shard(shards, account).0).insert((account, Arc::as_ptr(&task).addr()), task.clone());
            }
            self.listed = Some((shards, task));
        });
    }

    pub fn leave(&mut self) {
        let Some((shards, task)) = self.listed.take().filter(|(shards, _)| SHARDS.is(shards)) else { return };
        for account in self.account.id().lineage().map(|record| record.id()) {
            locked(&shard(shards, account).0).remove(&(account, Arc::as_ptr(&task).addr()));
        }
    }
}

impl Drop for Sleeper {
    fn drop(&mut self) {
        self.leave();
    }
}
