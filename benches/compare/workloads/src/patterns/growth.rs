//! Buffers that grow by `realloc`.

use std::hint::black_box;

use crate::random::{MIB, Random};
use crate::timing::{micros_each, nanos_each};

pub fn small_vectors() -> f64 {
    const VECTORS: usize = 64 * 100;
    let mut random = Random::new(0);
    let mut recent = vec![Vec::new(); 64];
    nanos_each(|| {
        for index in 0..VECTORS {
            let mut vector = Vec::new();
            for _ in 0..1 << random.below(6) {
                vector.extend([index; 4]);
            }
            recent[index % 64] = black_box(vector);
        }
        VECTORS
    })
}

pub fn huge_vector() -> f64 {
    micros_each(|| {
        let mut vector = Vec::new();
        for element in 0..64 * MIB / size_of::<usize>() {
            vector.push(element);
        }
        black_box(vector);
        1
    })
}

/// The time is per buffer.
pub fn doubled() -> f64 {
    const BUFFERS: usize = 16;
    micros_each(|| {
        for _ in 0..BUFFERS {
            let mut buffer = vec![1_u8; 16];
            while buffer.len() < MIB {
                buffer.resize(2 * buffer.len(), 1);
                black_box(buffer.as_ptr());
            }
        }
        BUFFERS
    })
}

/// Asks for exactly the room that it needs, as C programs often do. The time is per `realloc`.
pub fn in_small_steps() -> f64 {
    const PIECE: [u8; 40] = [1; 40];
    const PIECES: usize = 1_600;
    nanos_each(|| {
        let mut buffer = Vec::new();
        for _ in 0..PIECES {
            buffer.reserve_exact(PIECE.len());
            buffer.extend_from_slice(&PIECE);
            black_box(buffer.as_ptr());
        }
        PIECES
    })
}
