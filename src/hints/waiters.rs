//! Who sleeps on what. Subjects and processes are both folded into fixed bit sets, so nothing can
//! fill up or be left behind: a collision only wakes someone who then looks and sleeps again.

use crate::pg::shared::SharedArray;
use crate::pg::{Text, process, set_bits};
use std::hash::{DefaultHasher, Hash, Hasher};
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

pub const BUCKET_COUNT: usize = 1 << 14;
const WORDS: usize = 4;
pub(super) const PROCESS_BITS: usize = WORDS * 64;

pub(super) static BUCKETS: SharedArray<[AtomicU64; WORDS]> =
    SharedArray::new(c"pg_scheduler waiters", BUCKET_COUNT);

#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Bell(u16);

impl Bell {
    fn of(subject: impl Hash) -> Self {
        let mut hasher = DefaultHasher::new();
        (process::database(), subject).hash(&mut hasher);
        Self((hasher.finish() as usize % BUCKET_COUNT) as u16)
    }

    /// By name, because a consumer may wait for a queue that does not exist yet.
    pub fn queue(name: &Text) -> Self {
        Self::of(name)
    }

    /// A batch rings one for each job, so neighbours share cache lines.
    pub fn job(id: i64) -> Self {
        let start = (process::database().to_u32() as usize).wrapping_mul(7_919);
        Self((start.wrapping_add(id as usize) % BUCKET_COUNT) as u16)
    }

    pub fn streams() -> Self {
        Self::of(())
    }

    /// Asks to be woken once. Call before looking at the tables, and again before every look.
    pub fn listen(self) {
        let bit = process::number() % PROCESS_BITS;
        BUCKETS.all()[usize::from(self.0)][bit / 64].fetch_or(1 << (bit % 64), SeqCst);
    }

    /// The process numbers, folded, that have listened since the last ring.
    pub(super) fn listeners(self) -> impl Iterator<Item = usize> {
        let words = BUCKETS.all()[usize::from(self.0)].iter().enumerate();
        words.flat_map(|(place, word)| set_bits(word.load(SeqCst)).map(move |bit| place * 64 + bit))
    }

    pub fn has_listeners(self) -> bool {
        self.listeners().next().is_some()
    }

    /// Returns whether anyone was asleep.
    pub fn ring(self) -> bool {
        let mut has_woken = false;
        for (place, word) in BUCKETS.all()[usize::from(self.0)].iter().enumerate() {
            if word.load(SeqCst) == 0 {
                continue;
            }
            let sleepers = word.swap(0, SeqCst);
            has_woken = true;
            for bit in set_bits(sleepers) {
                let mut number = place * 64 + bit;
                while process::wake(number) {
                    number += PROCESS_BITS;
                }
            }
        }
        has_woken
    }
}
