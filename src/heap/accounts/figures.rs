//! Adding bytes to an account and its ancestors, and comparing them with their limits.

use core::sync::atomic::AtomicUsize;
use core::sync::atomic::Ordering::{Acquire, Relaxed as Unordered, SeqCst};

use super::records::{AccountId, Handle, Record};
use super::{callbacks, sleepers};

/// Callbacks come due again for each such share of the limit that an account goes on to take. Without that
/// an interruption is lost if it comes just before an engine starts its statement.
const ALARMS_PER_LIMIT: usize = 8;

fn raise(peak: &AtomicUsize, bytes: usize) {
    if bytes > peak.load(Unordered) {
        peak.fetch_max(bytes, Unordered);
    }
}

/// How many alarms lie below `live_bytes`.
fn alarms_below(live_bytes: usize, limit_bytes: usize) -> usize {
    live_bytes.saturating_sub(limit_bytes).div_ceil((limit_bytes / ALARMS_PER_LIMIT).max(1))
}

impl Record {
    fn add(&self, bytes: usize) {
        let figures = &self.figures;
        let live_bytes = figures.live_bytes.fetch_add(bytes, SeqCst) + bytes;
        raise(&figures.peak_bytes, live_bytes);
        let limit_bytes = self.limit_bytes.load(SeqCst);
        if live_bytes > limit_bytes
            && alarms_below(live_bytes, limit_bytes) > alarms_below(live_bytes - bytes, limit_bytes)
        {
            self.sound_alarm();
        }
        if let Some(Record { figures, .. }) = self.founder() {
            let namesakes_bytes = figures.namesakes_bytes.fetch_add(bytes, SeqCst) + bytes;
            raise(&figures.name_peak_bytes, namesakes_bytes + figures.live_bytes.load(SeqCst));
        } else if let namesakes_bytes @ 1.. = figures.namesakes_bytes.load(SeqCst) {
            raise(&figures.name_peak_bytes, namesakes_bytes + live_bytes);
        }
    }

    fn subtract(&self, bytes: usize) {
        self.figures.live_bytes.fetch_sub(bytes, SeqCst);
        if let Some(founder) = self.founder() {
            founder.figures.namesakes_bytes.fetch_sub(bytes, SeqCst);
        }
    }

    #[cold]
    fn sound_alarm(&self) {
        self.figures.alarms.fetch_add(1, SeqCst);
        callbacks::ring();
    }

    /// Its live bytes and its limit, if it is over that.
    #[inline]
    fn excess(&self) -> Option<(usize, usize)> {
        // With no limit, this leaves alone the cache line that other threads write.
        let limit_bytes = Some(self.limit_bytes.load(SeqCst)).filter(|&bytes| bytes != usize::MAX)?;
        let live_bytes = self.figures.live_bytes.load(SeqCst);
        (live_bytes > limit_bytes).then_some((live_bytes, limit_bytes))
    }
}

impl AccountId {
    /// Adds a new sample's weight. False, and nothing changes, unless the account is open.
    pub(super) fn charge(self, weight: usize) -> bool {
        let is_open = self.pin_if_open().is_some();
        if is_open {
            self.lineage().for_each(|record| record.add(weight));
        }
        is_open
    }

    /// Ends a sample that was charged with this weight. No lock may be held.
    pub(super) fn credit(self, weight: usize) {
        self.reweigh(weight, 0);
        if let Some(record) = self.record() {
            record.unpin();
        }
    }

    /// Changes the weight of a sample, whether its account is open or not.
    pub(super) fn reweigh(self, from: usize, to: usize) {
        for record in self.lineage() {
            if to > from { record.add(to - from) } else { record.subtract(from - to) }
        }
    }

    /// The live and peak bytes of a founder and its namesakes together. `None` once they have all ended.
    pub(super) fn figures_of_name(self) -> Option<(usize, usize)> {
        let figures = &self.record()?.figures;
        let live_bytes = figures.live_bytes.load(Acquire) + figures.namesakes_bytes.load(Acquire);
        let peak_bytes = figures.peak_bytes.load(Acquire).max(figures.name_peak_bytes.load(Acquire));
        self.lasts().then_some((live_bytes, peak_bytes.max(live_bytes)))
    }
}

impl Handle {
    #[inline]
    pub fn live_bytes(&self) -> usize {
        self.id().record().map_or(0, |record| record.figures.live_bytes.load(SeqCst))
    }

    pub fn peak_bytes(&self) -> usize {
        // Another thread may have added bytes, and not yet raised the peak.
        let live_bytes = self.live_bytes();
        self.id().record().map_or(0, |record| record.figures.peak_bytes.load(SeqCst).max(live_bytes))
    }

    pub fn set_limit(&self, bytes: usize) {
        let Some(record) = self.id().record() else { return };
        record.limit_bytes.store(bytes, SeqCst);
        if record.excess().is_some() {
            record.sound_alarm();
            sleepers::wake(self.id());
        }
    }

    /// The live bytes and the limit of the nearest account that is over, from this one up.
    #[inline]
    pub fn excess(&self) -> Option<(usize, usize)> {
        self.id().lineage().find_map(Record::excess)
    }

    /// Wakes the tasks below each account that is over, from this one up. An allocation cannot do that,
    /// since a waker runs any code.
    #[inline]
    pub fn wake_if_over(&self) {
        for record in self.id().lineage().filter(|record| record.excess().is_some()) {
            sleepers::wake(record.id());
        }
    }

    /// Changes with each alarm of this account or of an ancestor.
    pub(super) fn alarms(&self) -> usize {
        self.id().lineage().fold(0, |sum, record| sum.wrapping_add(record.figures.alarms.load(SeqCst)))
    }
}
