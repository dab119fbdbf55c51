//! What a fake kernel knows of each page: whether it is resident, lazy, and written.
//!
//! A simulated program's writes are only noted, so that it can fill gigabytes in a moment. They become real just
//! before the allocator reads or writes the same page.

use std::collections::BTreeMap;
use std::ops::Range;

use crate::system::memory::{Access, HUGE_PAGE, Linux, SMALLEST_PAGE};

const UNITS: usize = HUGE_PAGE / SMALLEST_PAGE;

/// What 4 KiB hold.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Data {
    #[default]
    Zero,
    /// The first word is set.
    Touched,
    Filled,
    /// What the real memory holds.
    Real,
}

#[derive(Clone, Copy, Default)]
struct Unit {
    data: Data,
    is_resident: bool,
    is_lazy: bool,
}

struct Chunk {
    units: [Unit; UNITS],
    may_be_huge: bool,
}

pub struct FakeMemory {
    page_size: usize,
    chunks: BTreeMap<usize, Box<Chunk>>,
    pub resident_bytes: usize,
    pub lazy_bytes: usize,
    /// The bytes that have been faulted in, in all.
    pub faulted_bytes: usize,
}

/// The numbers of the chunks that a range reaches into, with those of its units in each.
fn pieces(range: Range<usize>) -> impl Iterator<Item = (usize, Range<usize>)> {
    let (first, end) = (range.start / SMALLEST_PAGE, range.end.div_ceil(SMALLEST_PAGE));
    let piece =
        move |chunk: usize| first.max(chunk * UNITS) - chunk * UNITS..(end - chunk * UNITS).min(UNITS);
    (first / UNITS..end.div_ceil(UNITS))
        .filter(move |_| !range.is_empty())
        .map(move |chunk| (chunk, piece(chunk)))
}

impl FakeMemory {
    pub fn new(page_size: usize) -> Self {
        Self { page_size, chunks: BTreeMap::new(), resident_bytes: 0, lazy_bytes: 0, faulted_bytes: 0 }
    }

    fn chunk(chunks: &mut BTreeMap<usize, Box<Chunk>>, number: usize) -> &mut Chunk {
        let empty = || Box::new(Chunk { units: [Unit::default(); UNITS], may_be_huge: false });
        chunks.entry(number).or_insert_with(empty)
    }

    fn unit(&self, address: usize) -> Unit {
        self.chunks
            .get(&(address / HUGE_PAGE))
            .map_or(Unit::default(), |chunk| chunk.units[address % HUGE_PAGE / SMALLEST_PAGE])
    }

    pub fn is_resident(&self, address: usize) -> bool {
        self.unit(address).is_resident
    }

    pub fn data(&self, address: usize) -> Data {
        self.unit(address).data
    }

    /// Notes a write to every unit that `range` reaches into. `change` gives what each then holds.
    pub fn write(&mut self, range: Range<usize>, change: impl Fn(usize, Data) -> Data) {
        for (number, units) in pieces(range) {
            let chunk = Self::chunk(&mut self.chunks, number);
            let is_huge = chunk.may_be_huge && !chunk.units.iter().any(|unit| unit.is_resident);
            let page = if is_huge { UNITS } else { self.page_size / SMALLEST_PAGE };
            for unit in &mut chunk.units[units.start / page * page..units.end.next_multiple_of(page)] {
                let new = SMALLEST_PAGE * usize::from(!std::mem::replace(&mut unit.is_resident, true));
                self.resident_bytes += new;
                self.faulted_bytes += new;
                self.lazy_bytes -= SMALLEST_PAGE * usize::from(std::mem::take(&mut unit.is_lazy));
            }
            for index in units {
                let unit = &mut chunk.units[index];
                unit.data = change(number * HUGE_PAGE + index * SMALLEST_PAGE, unit.data);
            }
        }
    }

    /// Makes the real memory of the unit at `address` what it should be.
    ///
    /// # Safety
    /// The unit is mapped, and holds nothing of the allocator's own.
    pub unsafe fn make_real(&mut self, address: usize) {
        let (start, data) = (address / SMALLEST_PAGE * SMALLEST_PAGE, self.data(address));
        if data != Data::Real {
            // SAFETY: as the caller promises.
            unsafe {
                (start as *mut u8).write_bytes(u8::from(data == Data::Filled), SMALLEST_PAGE);
                Linux.store(start, u64::from(data != Data::Zero));
            }
            Self::chunk(&mut self.chunks, start / HUGE_PAGE).units[start % HUGE_PAGE / SMALLEST_PAGE].data =
                Data::Real;
        }
    }

    /// The word at `address`.
    ///
    /// # Safety
    /// It is mapped, if the allocator has written its unit.
    pub unsafe fn load(&self, address: usize) -> u64 {
        match self.data(address) {
            Data::Zero => 0,
            Data::Touched => u64::from(address.is_multiple_of(SMALLEST_PAGE)),
            Data::Filled => u64::from_ne_bytes([1; 8]),
            // SAFETY: as the caller promises.
            Data::Real => unsafe { Linux.load(address) },
        }
    }

    fn for_each(&mut self, range: Range<usize>, mut visit: impl FnMut(&mut Unit)) {
        for (number, units) in pieces(range) {
            if let Some(chunk) = self.chunks.get_mut(&number) {
                chunk.units[units].iter_mut().for_each(&mut visit);
            }
        }
    }

    /// Takes the pages of a range away.
    pub fn release(&mut self, range: Range<usize>) {
        let (mut resident, mut lazy) = (0, 0);
        self.for_each(range, |unit| {
            let gone = std::mem::take(unit);
            resident += usize::from(gone.is_resident);
            lazy += usize::from(gone.is_lazy);
        });
        self.resident_bytes -= resident * SMALLEST_PAGE;
        self.lazy_bytes -= lazy * SMALLEST_PAGE;
    }

    pub fn unmap(&mut self, range: Range<usize>) {
        self.release(range.clone());
        for (number, _) in pieces(range).filter(|(_, units)| units.len() == UNITS) {
            self.chunks.remove(&number);
        }
    }

    pub fn make_lazy(&mut self, range: Range<usize>) {
        let mut new = 0;
        self.for_each(range, |unit| {
            new += usize::from(unit.is_resident && !std::mem::replace(&mut unit.is_lazy, true))
        });
        self.lazy_bytes += new * SMALLEST_PAGE;
    }

    /// Moves the pages of a mapping to the address `to`, where there are none.
    pub fn relocate(&mut self, from: Range<usize>, to: usize) {
        let mut units = Vec::new();
        for (number, indices) in pieces(from.clone()) {
            units.extend(Self::chunk(&mut self.chunks, number).units[indices].iter_mut().map(std::mem::take));
        }
        let mut units = units.into_iter();
        for (number, indices) in pieces(to..to + from.len()) {
            Self::chunk(&mut self.chunks, number).units[indices].fill_with(|| units.next().unwrap());
        }
    }

    pub fn advise_huge(&mut self, range: Range<usize>, is_huge: bool) {
        for (number, units) in pieces(range) {
            if is_huge && units.len() == UNITS {
                Self::chunk(&mut self.chunks, number).may_be_huge = true;
            } else if let Some(chunk) = self.chunks.get_mut(&number) {
                chunk.may_be_huge = false;
            }
        }
    }
}
