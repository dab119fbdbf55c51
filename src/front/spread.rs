//! The order of a class's first objects.
//!
//! A program makes its workers' states one after another, and each is then written from another
//! CPU for good. So these few are handed out well apart, and only later ones as neighbours.

use crate::metadata::batch::Batch;
use crate::metadata::size_class::SizeClass;

/// Processors fetch cache lines in pairs.
const GAP: usize = 128;

/// Reorders neighbours so that a gap lies between each and the next.
pub fn spread(class: SizeClass, batch: &mut Batch) {
    let stride = 1 + GAP.div_ceil(class.size());
    let neighbours = core::mem::replace(batch, Batch::new());
    for first in 0..stride.min(neighbours.len()) {
        neighbours[first..].iter().step_by(stride).for_each(|&object| batch.push(object));
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::metadata::batch::Object;

    #[test]
    fn every_object_stays_and_the_first_ones_lie_apart() {
        for (size, count) in [(8, 64), (160, 25), (1024, 8)] {
            let (class, mut batch) = (crate::testing::class_of(size), Batch::new());
            (1..=count).for_each(|index| batch.push(Object::new((index * size) as *mut u8).unwrap()));
            let neighbours = batch.to_vec();
            spread(class, &mut batch);
            let [.., a, b, c] = *batch else { unreachable!() };
            assert!(
                [(a, b), (b, c)].iter().all(|(a, b)| a.addr().get().abs_diff(b.addr().get()) >= size + GAP)
            );
            batch.sort();
            assert_eq!(*batch, *neighbours);
        }
    }
}
