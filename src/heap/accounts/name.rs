//! An account's name, which is kept in place so that copying and dropping it never use the heap.

#[derive(Clone, Copy)]
pub struct Name {
    length: u8,
    bytes: [u8; Self::MOST_BYTES],
}

impl Name {
    const MOST_BYTES: usize = 200;

    /// Longer text is cut between characters. A zero byte is replaced, since it would end C's copy of a report.
    pub fn new(text: &str) -> Self {
        let (mut bytes, mut length) = ([0; Self::MOST_BYTES], 0);
        for character in text.chars().map(|c| if c == '\0' { char::REPLACEMENT_CHARACTER } else { c }) {
            let Some(place) = bytes.get_mut(length..length + character.len_utf8()) else { break };
            length += character.encode_utf8(place).len();
        }
        Self { length: length as u8, bytes }
    }

    pub fn as_str(&self) -> &str {
        core::str::from_utf8(&self.bytes[..self.length.into()]).unwrap_or_default()
    }

    /// A number other than zero that is taken to tell names apart.
    pub fn digest(&self) -> usize {
        use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};
        BuildHasherDefault::<DefaultHasher>::new().hash_one(self.as_str()) as usize | 1
    }
}
