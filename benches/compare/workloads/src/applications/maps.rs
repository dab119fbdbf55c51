//! Ordered, persistent and hashed maps of strings, on one thread.

use std::collections::{BTreeMap, HashMap};
use std::hint::black_box;

use rpds::{HashTrieMap, RedBlackTreeMap};

use crate::random::Random;
use crate::timing::{micros_each, nanos_each};

pub fn ordered() -> f64 {
    const CHANGES: usize = 100_000;
    let mut random = Random::new(0);
    let keys = random.words(50_000, 6, 40);
    let text = random.word(256, 257);
    nanos_each(|| {
        let mut map = BTreeMap::new();
        for _ in 0..CHANGES {
            let key = &keys[random.below(keys.len())];
            if random.below(4) == 0 {
                map.remove(key);
            } else {
                map.insert(key.clone(), text[random.below(text.len())..].to_owned());
            }
        }
        black_box((map.clone(), map));
        CHANGES
    })
}

/// A store with an undo history: each change makes a version that shares most of the last one.
pub fn persistent() -> f64 {
    const VERSIONS: usize = 256;
    let mut random = Random::new(0);
    let names = random.words(10_000, 6, 24);
    let mut history = vec![(HashTrieMap::new(), RedBlackTreeMap::new()); VERSIONS];
    nanos_each(|| {
        for version in 0..VERSIONS {
            let (by_name, by_id) = &history[version];
            let id = random.below(names.len());
            let name = &names[id];
            history[(version + 1) % VERSIONS] = if random.below(4) == 0 {
                (by_name.remove(name), by_id.remove(&id))
            } else {
                (by_name.insert(name.clone(), id), by_id.insert(id, name.clone()))
            };
        }
        VERSIONS
    })
}

/// For each word, the documents that have it and its positions in them. The time is per document.
pub fn inverted_index() -> f64 {
    let mut random = Random::new(0);
    let words = random.words(30_000, 2, 14);
    let mut document = |_| {
        let length = 20 + random.below(160);
        (0..length).map(|_| &words[random.rank(words.len())][..]).collect::<Vec<_>>().join(" ")
    };
    let documents: Vec<_> = (0..2_000).map(&mut document).collect();
    micros_each(|| {
        let mut index: HashMap<String, Vec<(usize, Vec<usize>)>> = HashMap::new();
        for (id, document) in documents.iter().enumerate() {
            for (position, word) in document.split(' ').enumerate() {
                let postings = index.entry(word.to_lowercase()).or_default();
                match postings.last_mut() {
                    Some((last, positions)) if *last == id => positions.push(position),
                    _ => postings.push((id, vec![position])),
                }
            }
        }
        black_box(index);
        documents.len()
    })
}
