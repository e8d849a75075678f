//! Ordered sets over one array of nodes, for shared memory: treaps whose links are places in the array.
//! A node can be in two sets at once, each under its own `Order`.

use std::marker::PhantomData;

/// A place in the array. The first is never used, so that it can stand for no node.
pub type Id = u16;
pub const NONE: Id = 0;

#[derive(Default)]
pub struct Node<T> {
    pub item: T,
    children: [[Id; 2]; 2],
}

pub trait Order<T> {
    /// Which of a node's two pairs of links it uses.
    const LINKS: usize;
    /// No two nodes of a set have the same, and none changes while it is in the set.
    type Key: Ord + Copy;
    fn key(item: &T) -> Self::Key;
}

pub struct Tree<O>(Id, PhantomData<O>);

impl<O> Default for Tree<O> {
    fn default() -> Self {
        Self(NONE, PhantomData)
    }
}

fn rank(id: Id) -> u32 {
    let mixed = u32::from(id).wrapping_mul(0x9e37_79b1);
    (mixed ^ (mixed >> 15)).wrapping_mul(0x85eb_ca6b)
}

fn child<T, O: Order<T>>(nodes: &mut [Node<T>], id: Id, is_right: bool) -> &mut Id {
    &mut nodes[usize::from(id)].children[O::LINKS][usize::from(is_right)]
}

/// The nodes below `key`, and the rest.
fn split<T, O: Order<T>>(nodes: &mut [Node<T>], root: Id, key: O::Key) -> (Id, Id) {
    if root == NONE {
        return (NONE, NONE);
    }
    let is_below = O::key(&nodes[usize::from(root)].item) < key;
    let inner = *child::<T, O>(nodes, root, is_below);
    let (low, high) = split::<T, O>(nodes, inner, key);
    *child::<T, O>(nodes, root, is_below) = if is_below { low } else { high };
    if is_below { (root, high) } else { (low, root) }
}

fn join<T, O: Order<T>>(nodes: &mut [Node<T>], low: Id, high: Id) -> Id {
    if low == NONE || high == NONE {
        return low.max(high);
    }
    let is_low_on_top = rank(low) > rank(high);
    let root = if is_low_on_top { low } else { high };
    let inner = *child::<T, O>(nodes, root, is_low_on_top);
    let (low, high) = if is_low_on_top { (inner, high) } else { (low, inner) };
    *child::<T, O>(nodes, root, is_low_on_top) = join::<T, O>(nodes, low, high);
    root
}

fn without<T, O: Order<T>>(nodes: &mut [Node<T>], root: Id, id: Id) -> Id {
    if root == id {
        let [low, high] = nodes[usize::from(id)].children[O::LINKS];
        return join::<T, O>(nodes, low, high);
    }
    let is_right = O::key(&nodes[usize::from(root)].item) < O::key(&nodes[usize::from(id)].item);
    let inner = *child::<T, O>(nodes, root, is_right);
    *child::<T, O>(nodes, root, is_right) = without::<T, O>(nodes, inner, id);
    root
}

impl<O> Tree<O> {
    pub fn insert<T>(&mut self, nodes: &mut [Node<T>], id: Id)
    where
        O: Order<T>,
    {
        let node = &mut nodes[usize::from(id)];
        node.children[O::LINKS] = [NONE; 2];
        let key = O::key(&node.item);
        let (low, high) = split::<T, O>(nodes, self.0, key);
        let low = join::<T, O>(nodes, low, id);
        self.0 = join::<T, O>(nodes, low, high);
    }

    /// The node must be in the set.
    pub fn remove<T>(&mut self, nodes: &mut [Node<T>], id: Id)
    where
        O: Order<T>,
    {
        self.0 = without::<T, O>(nodes, self.0, id);
    }

    /// The first node whose key passes a test that all later keys pass too.
    pub fn first<T>(&self, nodes: &[Node<T>], passes: impl Fn(O::Key) -> bool) -> Option<Id>
    where
        O: Order<T>,
    {
        let (mut id, mut found) = (self.0, None);
        while id != NONE {
            let node = &nodes[usize::from(id)];
            let has_passed = passes(O::key(&node.item));
            found = has_passed.then_some(id).or(found);
            id = node.children[O::LINKS][usize::from(!has_passed)];
        }
        found
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use std::collections::BTreeMap;

    struct ByValue;

    impl Order<u32> for ByValue {
        const LINKS: usize = 1;
        type Key = u32;
        fn key(item: &u32) -> u32 {
            *item
        }
    }

    #[test]
    fn a_tree_finds_what_an_ordered_map_finds() {
        let mut random = fastrand::Rng::with_seed(1);
        let mut nodes: Vec<_> = (0..200).map(|id| Node { item: id * 77 % 201, ..Node::default() }).collect();
        let (mut tree, mut map) = (Tree::<ByValue>::default(), BTreeMap::new());
        for _ in 0..5_000 {
            let id = random.u16(1..200);
            match map.remove(&nodes[usize::from(id)].item) {
                Some(_) => tree.remove(&mut nodes, id),
                None => {
                    map.insert(nodes[usize::from(id)].item, id);
                    tree.insert(&mut nodes, id);
                }
            }
            let least = random.u32(..210);
            assert_eq!(tree.first(&nodes, |key| key >= least), map.range(least..).next().map(|(_, id)| *id));
        }
    }
}
