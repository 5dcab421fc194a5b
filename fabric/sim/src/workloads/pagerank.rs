//! PageRank: each vertex pulls its neighbours' shares, and updates its own in place.

use super::graph::Graph;
use super::memory::{Heap, Shared, Thread};
use super::rounds::Algorithm;

const DAMPING: f32 = 0.85;
const TOLERANCE: f32 = 1e-4;

pub struct PageRank {
    ranks: Shared<f32>,
    /// A vertex's rank over its degree.
    shares: Shared<f32>,
    /// In this round.
    change: f32,
}

impl PageRank {
    pub fn new(heap: &mut Heap, graph: &Graph) -> Self {
        Self {
            ranks: heap.share(vec![0.0; graph.vertices()]),
            shares: heap.share(vec![0.0; graph.vertices()]),
            change: 0.0,
        }
    }
}

impl Algorithm for PageRank {
    fn start(&mut self, graph: &Graph, _source: usize) -> Vec<usize> {
        self.ranks.values.fill(0.0);
        self.shares.values.fill(0.0);
        (0..graph.vertices()).collect()
    }

    fn visit(&mut self, graph: &Graph, thread: &mut Thread, vertex: usize) {
        let edges = graph.edges(thread, vertex.into());
        let degree = edges.len().max(1) as f32;
        let pull = |edge| {
            let neighbour = graph.target(thread, edge);
            thread.read(&self.shares, neighbour)
        };
        let rank =
            (1.0 - DAMPING) / graph.vertices() as f32 + DAMPING * edges.map(pull).sum::<f32>();
        thread.compute(8);
        thread.update(&mut self.ranks, vertex, |old| {
            self.change += (rank - std::mem::replace(old, rank)).abs();
        });
        thread.write(&mut self.shares, vertex, rank / degree);
    }

    fn next_round(&mut self, graph: &Graph) -> Vec<usize> {
        if std::mem::take(&mut self.change) < TOLERANCE {
            return Vec::new();
        }
        (0..graph.vertices()).collect()
    }
}

#[test]
fn the_ranks_are_a_fixed_point() {
    let (solved, graph, _) = super::rounds::solve(PageRank::new);
    let ranks = solved.ranks.values;
    for (vertex, rank) in ranks.iter().enumerate() {
        let share = |it: usize| ranks[it] / graph.neighbours(it).len() as f32;
        let pulled: f32 = graph.neighbours(vertex).map(share).sum();
        assert!((0.15 / ranks.len() as f32 + 0.85 * pulled - rank).abs() < 1e-5);
    }
}
