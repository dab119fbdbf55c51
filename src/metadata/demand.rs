//! The rule by which every tier decides how much free memory to keep: what demand has shown that it
//! comes back for, and no more.
//!
//! A tier starts by keeping nothing, so after a first fall in demand it *returns* its free memory to
//! the tier below. If it must *fetch* memory again soon after, it has returned too much, and keeps
//! that much more from then on. Time passes in *periods*, whose length each tier chooses. What has
//! lain unused through two of them is forgotten.

use crate::system::lock_order::rank;

/// One tier's record of demand, in the tier's own unit. All zeroes is the starting state.
#[derive(Clone, Copy, Debug, Default)]
pub struct Demand {
    kept: u32,
    /// This period, and the one before.
    periods: [Period; 2],
}

rank!(Demand, Middle);

#[derive(Clone, Copy, Debug, Default)]
struct Period {
    /// What was returned and has not been fetched again.
    returned: u32,
    /// The least and the most free memory that the tier held.
    least: u32,
    most: u32,
}

fn narrow(amount: usize) -> u32 {
    amount.try_into().unwrap_or(u32::MAX)
}

impl Demand {
    pub const NONE: Self = Self { kept: 0, periods: [Period { returned: 0, least: 0, most: 0 }; 2] };

    /// How much free memory the tier should keep.
    #[inline]
    pub fn kept(&self) -> usize {
        self.kept as usize
    }

    /// How much it has returned lately and not fetched again.
    #[inline]
    pub fn returned(&self) -> usize {
        self.periods.iter().map(|period| period.returned as usize).sum()
    }

    /// Notes how much free memory the tier holds now.
    #[inline]
    pub fn note_held(&mut self, amount: usize) {
        let period = &mut self.periods[0];
        period.least = period.least.min(narrow(amount));
        period.most = period.most.max(narrow(amount));
    }

    #[inline]
    pub fn note_returned(&mut self, amount: usize) {
        self.periods[0].returned = self.periods[0].returned.saturating_add(narrow(amount));
        // What the tier gave back itself was not drawn on.
        self.periods.iter_mut().for_each(|period| period.most = period.most.saturating_sub(narrow(amount)));
    }

    /// Notes a fetch, after which the tier keeps at most `ceiling`. Says how much of it was a fetch *again*.
    #[inline]
    pub fn note_fetched(&mut self, amount: usize, ceiling: usize) -> usize {
        let mut again = 0;
        for period in self.periods.iter_mut().rev() {
            let share = period.returned.min(narrow(amount) - again);
            period.returned -= share;
            again += share;
        }
        if again > 0 {
            self.keep_more(again as usize, ceiling);
        }
        again as usize
    }

    /// Keeps `amount` more from now on, and at most `ceiling`.
    #[inline]
    pub fn keep_more(&mut self, amount: usize, ceiling: usize) {
        self.kept = self.kept.saturating_add(narrow(amount)).min(narrow(ceiling));
        // What was just learnt has had no chance to be held yet.
        self.periods[0].most = self.periods[0].most.max(self.kept);
    }

    /// Ends a period, with `held` free. Only what was both filled and drawn on stays.
    pub fn age(&mut self, held: usize) {
        let [now, before] = self.periods;
        self.kept = self.kept.min(now.most.max(before.most).saturating_sub(now.least.min(before.least)));
        self.periods = [Period { returned: 0, least: narrow(held), most: narrow(held) }, now];
    }

    /// Stops keeping anything, until demand comes back again.
    pub fn keep_nothing(&mut self) {
        self.kept = 0;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// A job that needs `size` and then frees it. Says how much it had to fetch.
    fn job(demand: &mut Demand, held: &mut usize, size: usize) -> usize {
        let fetched = size.saturating_sub(*held);
        demand.note_fetched(fetched, usize::MAX);
        demand.note_held(*held + fetched - size);
        demand.note_returned((*held + fetched).saturating_sub(demand.kept()));
        *held = (*held + fetched).min(demand.kept());
        demand.note_held(*held);
        fetched
    }

    #[test]
    fn a_job_that_recurs_fetches_twice_whether_or_not_a_period_ends_between_its_runs() {
        for period_ends in [false, true] {
            let (mut demand, mut held) = (Demand::NONE, 0);
            let runs = [(); 6].map(|()| {
                if period_ends {
                    demand.age(held);
                }
                (job(&mut demand, &mut held, 100), held)
            });
            assert_eq!(runs, [(100, 0), (100, 100), (0, 100), (0, 100), (0, 100), (0, 100)]);
        }
    }

    #[test]
    fn what_lies_unused_through_two_periods_is_forgotten() {
        let (mut demand, mut held) = (Demand::NONE, 0);
        (0..3).for_each(|_| _ = job(&mut demand, &mut held, 100));
        let kept = [(); 3].map(|()| {
            job(&mut demand, &mut held, 30);
            demand.age(held);
            demand.kept()
        });
        assert_eq!(kept, [100, 100, 30]);
    }

    #[test]
    fn a_fetch_long_after_a_return_teaches_nothing() {
        let (mut demand, mut held) = (Demand::NONE, 0);
        job(&mut demand, &mut held, 100);
        (0..2).for_each(|_| demand.age(held));
        job(&mut demand, &mut held, 100);
        assert_eq!(held, 0);
    }
}
