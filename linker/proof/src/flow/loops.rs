//! Finds the uses that lie in loops. The proof does not need that, but hoisting does.

use super::{Flow, Key};
use crate::graph::components;

impl Flow<'_> {
    pub(super) fn mark_loops(&mut self) {
        let keys: Vec<Key> = self.blocks.keys().copied().collect();
        let index = |key: &Key| keys.binary_search(key).ok();
        let graph: Vec<Vec<usize>> = (self.blocks.values())
            .map(|block| {
                block
                    .successors
                    .iter()
                    .filter_map(|(to, _)| index(to))
                    .collect()
            })
            .collect();
        let mut component_of = vec![0; keys.len()];
        for (number, members) in components(&graph).into_iter().enumerate() {
            members
                .into_iter()
                .for_each(|member| component_of[member] = number);
        }
        for (own, block) in self.blocks.values_mut().enumerate() {
            // A block goes on past its branches, so what follows the last way round is not in the loop.
            let leads_back =
                |to: &Key| index(to).is_some_and(|to| component_of[to] == component_of[own]);
            let ways_round = block.successors.iter().filter(|(to, _)| leads_back(to));
            let inside = ways_round.map(|&(_, uses)| uses).max().unwrap_or(0);
            for used in block.frame.uses.iter_mut().take(inside) {
                used.repeats = true;
            }
        }
    }
}
