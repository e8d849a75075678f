//! A backend's copies of the queues that it uses. Whoever writes the table announces the change.

use super::LiveQueue;
use crate::pg::{Stored, Text};
use crate::store::*;
use std::cell::RefCell;
use std::collections::BTreeMap;
use std::rc::Rc;

const MOST_QUEUES: usize = 4_096;

#[derive(Default)]
struct Cache {
    version: u64,
    by_id: BTreeMap<i64, Rc<LiveQueue>>,
    by_name: BTreeMap<Vec<u8>, Rc<LiveQueue>>,
}

thread_local!(static CACHE: RefCell<Cache> = RefCell::default());

fn find(
    cached: impl FnOnce(&Cache) -> Option<&Rc<LiveQueue>>,
    read: impl FnOnce() -> Option<Stored<Queue>>,
) -> Option<Rc<LiveQueue>> {
    let version = QUEUES.version();
    let known = CACHE.with_borrow_mut(|cache| {
        if cache.version != version || cache.by_id.len() == MOST_QUEUES {
            *cache = Cache { version, ..Cache::default() };
        }
        cached(cache).cloned()
    });
    known.or_else(|| {
        let queue = Rc::new(LiveQueue::from(read()?));
        let name = queue.name.bytes().to_vec();
        CACHE.with_borrow_mut(|cache| {
            cache.by_id.insert(queue.id, queue.clone());
            cache.by_name.insert(name, queue.clone());
        });
        Some(queue)
    })
}

pub fn by_id(id: i64) -> Option<Rc<LiveQueue>> {
    find(|cache| cache.by_id.get(&id), || QUEUE_BY_ID.get(id))
}

pub fn by_name(name: &Text) -> Option<Rc<LiveQueue>> {
    let bytes = name.bytes();
    find(|cache| cache.by_name.get(bytes), || QUEUE_BY_NAME.named(name).only())
}
