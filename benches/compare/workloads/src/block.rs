//! Heap blocks that are written to and that the optimiser cannot remove.

use std::hint::black_box;
use std::mem::MaybeUninit;

use crate::random::{Random, Sizes};

/// A buffer whose size is known only at run time, as a `String`'s is.
pub type Block = Box<[MaybeUninit<u8>]>;

/// A 64-byte structure, whose layout is a constant.
pub type Record = Box<[u64; 8]>;

/// A record with every field set.
#[inline(always)]
pub fn record(field: usize) -> Record {
    let record = Box::new([field as u64; 8]);
    black_box(record.as_ptr());
    record
}

/// A block with its first and last byte written.
#[inline(always)]
pub fn marked(size: usize) -> Block {
    let mut block = Box::new_uninit_slice(size);
    block[0].write(1);
    block[size - 1].write(1);
    black_box(block.as_ptr());
    block
}

/// A block with every byte written.
#[inline(always)]
pub fn filled(size: usize) -> Block {
    let mut block = Box::new_uninit_slice(size);
    block.fill(MaybeUninit::new(1));
    black_box(block.as_ptr());
    block
}

/// A block with every byte written by a store of its own.
#[inline(always)]
pub fn filled_bytewise(size: usize) -> Block {
    let mut block: Block = Box::new_uninit_slice(size);
    for (index, byte) in block.iter_mut().enumerate() {
        // SAFETY: the pointer comes from a mutable reference.
        unsafe { byte.as_mut_ptr().write_volatile(index as u8) };
    }
    block
}

/// A block with a byte written in every page, so that all of it is resident.
#[inline(always)]
pub fn touched(size: usize) -> Block {
    let mut block = marked(size);
    for byte in block.iter_mut().step_by(4096) {
        byte.write(1);
    }
    black_box(block.as_ptr());
    block
}

/// Touched blocks that add up to `bytes`.
pub fn touched_until(bytes: usize, sizes: Sizes, random: &mut Random) -> impl Iterator<Item = Block> {
    let mut total = 0;
    std::iter::from_fn(move || {
        let block = (total < bytes).then(|| touched(random.size(sizes)))?;
        total += block.len();
        Some(block)
    })
}

/// A fixed number of live blocks of random sizes.
pub struct Pool {
    blocks: Vec<Block>,
    sizes: Sizes,
    random: Random,
}

impl Pool {
    pub fn new(count: usize, sizes: Sizes, seed: usize, make: impl Fn(usize) -> Block) -> Self {
        let mut random = Random::new(seed);
        let blocks = (0..count).map(|_| make(random.size(sizes))).collect();
        Self { blocks, sizes, random }
    }

    /// Puts a new block in the place of a random one, `count` times, and returns `count`.
    #[inline]
    pub fn replace(&mut self, count: usize, make: impl Fn(usize) -> Block) -> usize {
        // Locals stay in registers across `black_box`; fields would be reloaded.
        let (blocks, sizes) = (&mut self.blocks[..], self.sizes);
        let mut random = self.random.clone();
        for _ in 0..count {
            blocks[random.below(blocks.len())] = make(random.size(sizes));
        }
        self.random = random;
        count
    }
}
