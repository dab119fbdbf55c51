//! What a fake kernel knows of each page: whether it is resident, lazy, and written.
//!
//! Writes are only noted, so that a simulated program can fill gigabytes in a moment. The real memory holds nothing
//! but the allocator's own links and bitmaps.

use std::collections::{BTreeMap, HashMap};
use std::ops::Range;

use crate::system::memory::{HUGE_PAGE, SMALLEST_PAGE};

const WORDS: usize = SMALLEST_PAGE / 8;
const UNITS: usize = HUGE_PAGE / SMALLEST_PAGE;

/// What 4 KiB hold.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Data {
    #[default]
    Zero,
    /// Only the word at this offset is set.
    Touched(u16),
    Filled,
    /// Words that are listed one by one.
    Mixed,
}

impl Data {
    fn word_at(self, address: usize) -> u64 {
        match self {
            Self::Touched(offset) => u64::from(address % SMALLEST_PAGE == usize::from(offset)),
            _ => u64::from(self == Self::Filled),
        }
    }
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
    /// The words of the mixed units, by the units' numbers.
    words: HashMap<usize, Box<[u64; WORDS]>>,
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
        Self {
            page_size,
            chunks: BTreeMap::new(),
            words: HashMap::new(),
            resident_bytes: 0,
            lazy_bytes: 0,
            faulted_bytes: 0,
        }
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

    fn data(&self, address: usize) -> Data {
        self.unit(address).data
    }

    /// Notes a write to every unit that `range` reaches into. Each then holds `data`.
    fn write(&mut self, range: Range<usize>, data: Data) {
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
            chunk.units[units].iter_mut().for_each(|unit| unit.data = data);
        }
    }

    /// The aligned word at `address`.
    pub fn load(&self, address: usize) -> u64 {
        match self.data(address) {
            Data::Mixed => self.words[&(address / SMALLEST_PAGE)][address % SMALLEST_PAGE / 8],
            data => data.word_at(address),
        }
    }

    /// Writes the words of a part of one unit, and leaves the rest of it as it is.
    pub fn store(&mut self, part: Range<usize>, value: impl Fn(&Self, usize) -> u64) {
        let (unit, before) = (part.start / SMALLEST_PAGE, self.data(part.start));
        let mut words = match before {
            Data::Mixed => *self.words[&unit],
            _ => std::array::from_fn(|word| before.word_at(8 * word)),
        };
        for address in (part.start & !7..part.end).step_by(8) {
            words[address % SMALLEST_PAGE / 8] = value(self, address);
        }
        self.words.insert(unit, Box::new(words));
        self.write(part, Data::Mixed);
    }

    /// [`Data::Zero`] or [`Data::Filled`] if a range within two units is so, and otherwise [`Data::Mixed`].
    pub fn summary(&self, range: Range<usize>) -> Data {
        match (self.data(range.start), self.data(range.end - 1)) {
            (Data::Zero, Data::Zero) => Data::Zero,
            (Data::Filled, Data::Filled) => Data::Filled,
            _ if range.step_by(8).all(|word| self.load(word) == 0) => Data::Zero,
            _ => Data::Mixed,
        }
    }

    /// Writes `data` all over a range.
    pub fn fill(&mut self, range: Range<usize>, data: Data) {
        let start = range.start.next_multiple_of(SMALLEST_PAGE).min(range.end);
        let end = (range.end - range.end % SMALLEST_PAGE).max(start);
        self.write(start..end, data);
        for part in [range.start..start, end..range.end].into_iter().filter(|part| !part.is_empty()) {
            if self.data(part.start) == data {
                self.write(part, data);
            } else {
                self.store(part, |_, address| data.word_at(address));
            }
        }
    }

    pub fn copy(&mut self, from: usize, to: usize, bytes: usize) {
        let (mut start, source) = (to, |address: usize| address - to + from);
        while start < to + bytes {
            let part = start..(start + 1).next_multiple_of(SMALLEST_PAGE).min(to + bytes);
            start = part.end;
            match self.summary(source(part.start)..source(part.end)) {
                Data::Mixed => self.store(part, |memory, address| memory.load(source(address))),
                data => self.fill(part, data),
            }
        }
    }

    fn for_each(
        chunks: &mut BTreeMap<usize, Box<Chunk>>,
        range: Range<usize>,
        mut visit: impl FnMut(usize, &mut Unit),
    ) {
        for (number, units) in pieces(range) {
            if let Some(chunk) = chunks.get_mut(&number) {
                units.for_each(|index| visit(number * UNITS + index, &mut chunk.units[index]));
            }
        }
    }

    /// Takes the pages of a range away.
    pub fn release(&mut self, range: Range<usize>) {
        Self::for_each(&mut self.chunks, range, |number, unit| {
            let gone = std::mem::take(unit);
            self.resident_bytes -= SMALLEST_PAGE * usize::from(gone.is_resident);
            self.lazy_bytes -= SMALLEST_PAGE * usize::from(gone.is_lazy);
            if gone.data == Data::Mixed {
                self.words.remove(&number);
            }
        });
    }

    pub fn unmap(&mut self, range: Range<usize>) {
        self.release(range.clone());
        for (number, _) in pieces(range).filter(|(_, units)| units.len() == UNITS) {
            self.chunks.remove(&number);
        }
    }

    pub fn make_lazy(&mut self, range: Range<usize>) {
        Self::for_each(&mut self.chunks, range, |_, unit| {
            let is_new = unit.is_resident && !std::mem::replace(&mut unit.is_lazy, true);
            self.lazy_bytes += SMALLEST_PAGE * usize::from(is_new);
        });
    }

    /// Moves the pages of a mapping to the address `to`, where there are none.
    pub fn relocate(&mut self, from: Range<usize>, to: usize) {
        let mut moved = Vec::new();
        Self::for_each(&mut self.chunks, from.clone(), |number, unit| {
            let words = if unit.data == Data::Mixed { self.words.remove(&number) } else { None };
            moved.push((
                number - from.start / SMALLEST_PAGE + to / SMALLEST_PAGE,
                std::mem::take(unit),
                words,
            ));
        });
        for (number, unit, words) in moved {
            Self::chunk(&mut self.chunks, number / UNITS).units[number % UNITS] = unit;
            self.words.extend(words.map(|words| (number, words)));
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
