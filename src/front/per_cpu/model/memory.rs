//! The memory of the model, as its CPUs see it.
//!
//! On both processors a store waits in its CPU's buffer, so others may see it late. On aarch64 it may also
//! overtake earlier stores to other words, unless it *releases*. And a load there may have been made early:
//! a CPU goes on reading a slab's old stacks until one of its loads *acquires*.
//!
//! No store overtakes an earlier load here. Each store of the protocol depends on the loads before it.

pub const CPUS: u8 = 2;
const MOST_SLABS: usize = 2;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Processor {
    X86_64,
    Aarch64,
}

/// All but the first are a slab's.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Word {
    /// A store here adds to it.
    Users,
    Name(usize),
    /// What sections commit.
    Version(usize),
    /// The slot that the latest commit has filled.
    Top(usize),
    Locked(usize),
}

impl Word {
    const COUNT: usize = 1 + 4 * MOST_SLABS;

    fn index(self) -> usize {
        match self {
            Self::Users => 0,
            Self::Name(slab) => 1 + 4 * slab,
            Self::Version(slab) => 2 + 4 * slab,
            Self::Top(slab) => 3 + 4 * slab,
            Self::Locked(slab) => 4 + 4 * slab,
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
struct Store {
    word: Word,
    value: u8,
    releases: bool,
}

impl Store {
    fn applied_to(&self, before: u8) -> u8 {
        if self.word == Word::Users { before + self.value } else { self.value }
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Memory {
    pub processor: Processor,
    words: [u8; Word::COUNT],
    /// Each CPU's stores that others cannot see yet, oldest first.
    buffers: [Vec<Store>; CPUS as usize],
    /// By how much each word has risen since each CPU loaded it early.
    lag: [[u8; Word::COUNT]; CPUS as usize],
}

impl Memory {
    pub fn new(processor: Processor) -> Self {
        Self { processor, words: [0; Word::COUNT], buffers: Default::default(), lag: Default::default() }
    }

    /// A word's latest value that has left a buffer, which is what an atomic instruction works on.
    pub fn latest(&mut self, word: Word) -> &mut u8 {
        &mut self.words[word.index()]
    }

    pub fn is_set(&self, word: Word) -> bool {
        self.words[word.index()] != 0
    }

    pub fn load(&mut self, cpu: u8, word: Word, acquires: bool) -> u8 {
        if acquires {
            self.acquire(cpu);
        }
        let seen = self.words[word.index()].wrapping_sub(self.lag[cpu as usize][word.index()]);
        let own = self.buffers[cpu as usize].iter().filter(|store| store.word == word);
        own.fold(seen, |before, store| store.applied_to(before))
    }

    pub fn store(&mut self, cpu: u8, word: Word, value: u8, releases: bool) {
        let releases = releases || self.processor == Processor::X86_64;
        self.buffers[cpu as usize].push(Store { word, value, releases });
    }

    /// The CPU has not loaded this word yet.
    pub fn refresh(&mut self, cpu: u8, word: Word) {
        self.lag[cpu as usize][word.index()] = 0;
    }

    /// No later load of the CPU's has been made yet.
    pub fn acquire(&mut self, cpu: u8) {
        self.lag[cpu as usize] = Default::default();
    }

    pub fn barrier(&mut self, cpu: u8) {
        while !self.buffers[cpu as usize].is_empty() {
            self.drain(cpu, 0);
        }
        self.acquire(cpu);
    }

    pub fn barrier_everywhere(&mut self) {
        (0..CPUS).for_each(|cpu| self.barrier(cpu));
        self.lag = Default::default();
    }

    /// The places in a CPU's buffer of the stores that may leave it next.
    pub fn ready(&self, cpu: u8) -> impl Iterator<Item = usize> {
        let buffer = &self.buffers[cpu as usize];
        let may_overtake = |store: &Store, earlier: &Store| !store.releases && store.word != earlier.word;
        (0..buffer.len())
            .filter(move |&place| buffer[..place].iter().all(|earlier| may_overtake(&buffer[place], earlier)))
    }

    pub fn drain(&mut self, cpu: u8, place: usize) {
        let store = self.buffers[cpu as usize].remove(place);
        let (index, other) = (store.word.index(), usize::from(1 - cpu));
        let (before, after) = (self.words[index], store.applied_to(self.words[index]));
        // An early load of any other word is the same as a late store before that load.
        if self.processor == Processor::Aarch64 && matches!(store.word, Word::Version(_) | Word::Top(_)) {
            self.lag[other][index] = self.lag[other][index].wrapping_add(after.wrapping_sub(before));
        }
        self.refresh(cpu, store.word);
        self.words[index] = after;
    }
}
