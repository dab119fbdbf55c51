//! A source of objects that knows where each one is.

use std::collections::HashMap;
use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, Ordering};

use super::fake_os::FakeOs;
use crate::front::Spill;
use crate::metadata::arena_id::ArenaId;
use crate::metadata::batch::{Batch, Object};
use crate::metadata::size_class::{MAX_BATCH, SizeClass};
use crate::middle::{Contents, ObjectSource};
use crate::system::cpus::CpuId;

/// Its objects are two words long whatever their class: one for a link, and one for a stamp.
#[derive(Default)]
pub struct FakeSource {
    os: FakeOs,
    pub exhausted: AtomicBool,
    pub falling: AtomicBool,
    /// The class of each object that is out.
    out: Mutex<HashMap<usize, SizeClass>>,
    /// Objects are used again, so that one which a cache wrongly kept soon has two holders.
    spare: Mutex<Vec<usize>>,
}

impl FakeSource {
    /// What a test's frees pass to a cache.
    pub fn spill(&self) -> Spill {
        if self.falling.load(Ordering::Relaxed) { Spill::ToSpans } else { Spill::Batch }
    }

    pub fn objects_out(&self) -> usize {
        self.out.lock().unwrap().len()
    }

    pub fn bytes_out(&self) -> usize {
        self.out.lock().unwrap().values().map(|class| class.size()).sum()
    }

    pub fn class_of(&self, object: Object) -> Option<SizeClass> {
        self.out.lock().unwrap().get(&object.addr().get()).copied()
    }
}

impl ObjectSource for FakeSource {
    type Os = FakeOs;

    fn os(&self) -> &FakeOs {
        &self.os
    }

    fn take<T>(
        &self,
        _: ArenaId,
        class: SizeClass,
        most: usize,
        mut receive: impl FnMut(&mut Batch, Contents) -> Option<T>,
    ) -> Option<T> {
        assert!((1..=MAX_BATCH).contains(&most));
        let mut batch = Batch::new();
        let (mut out, mut spare) = (self.out.lock().unwrap(), self.spare.lock().unwrap());
        while batch.len() < most && !self.exhausted.load(Ordering::Relaxed) {
            let address = spare.pop().unwrap_or_else(|| Box::into_raw(Box::new([0usize; 2])) as usize);
            out.insert(address, class);
            batch.push(Object::new(address as *mut u8).unwrap());
        }
        drop((out, spare));
        if batch.is_empty() { None } else { receive(&mut batch, Contents::Unknown) }
    }

    unsafe fn put(&self, class: SizeClass, objects: &[Object]) {
        assert!(objects.len() <= MAX_BATCH);
        // SAFETY: as the caller promises.
        unsafe { self.retire(class, objects) };
    }

    unsafe fn retire(&self, class: SizeClass, objects: &[Object]) {
        let (mut out, mut spare) = (self.out.lock().unwrap(), self.spare.lock().unwrap());
        for address in objects.iter().map(|object| object.addr().get()) {
            assert_eq!(out.remove(&address), Some(class), "an object came back twice or as another class");
            spare.push(address);
        }
    }

    fn note_large_drop(&self, _: ArenaId) {}

    fn heap_bytes(&self) -> usize {
        0
    }

    fn freeze_lease(&self, _: ArenaId, _: CpuId) {
        panic!("the fence was refused");
    }
}
