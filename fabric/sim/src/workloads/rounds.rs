//! Runs a graph algorithm in rounds, with a barrier after each, and again when it has finished.
//!
//! Each thread has one range of the vertices. The lists of vertices to visit are private.

use fastrand::Rng;

use super::Program;
use super::graph::Graph;
use super::memory::{Heap, Thread};

pub trait Algorithm {
    /// Starts afresh, and returns the vertices of the first round.
    fn start(&mut self, graph: &Graph, source: usize) -> Vec<usize>;
    fn visit(&mut self, graph: &Graph, thread: &mut Thread, vertex: usize);
    /// The vertices of the next round: none once it has finished.
    fn next_round(&mut self, graph: &Graph) -> Vec<usize>;
}

pub struct Rounds<A> {
    graph: Graph,
    algorithm: A,
    random: Rng,
    /// What each thread has yet to visit in this round, the next vertex last.
    work: Vec<Vec<usize>>,
    unvisited: usize,
}

impl<A: Algorithm> Rounds<A> {
    pub fn new(
        bytes: usize,
        threads: usize,
        mut random: Rng,
        algorithm: impl FnOnce(&mut Heap, &Graph) -> A,
    ) -> Self {
        let heap = &mut Heap::default();
        let graph = Graph::kronecker(heap, bytes, &mut random);
        let mut rounds = Self {
            algorithm: algorithm(heap, &graph),
            graph,
            random,
            work: vec![Vec::new(); threads],
            unvisited: 0,
        };
        rounds.start();
        rounds
    }

    /// Returns the source, which has an edge.
    fn start(&mut self) -> usize {
        loop {
            let source = self.random.u32(..self.graph.vertices() as u32) as usize;
            if self.graph.neighbours(source).len() > 0 {
                let first = self.algorithm.start(&self.graph, source);
                self.share_out(first);
                return source;
            }
        }
    }

    fn share_out(&mut self, mut vertices: Vec<usize>) {
        vertices.sort_unstable();
        vertices.dedup();
        self.unvisited = vertices.len();
        for vertex in vertices.into_iter().rev() {
            let owner = vertex * self.work.len() / self.graph.vertices();
            self.work[owner].push(vertex);
        }
    }

    /// Returns whether the algorithm has finished.
    fn advance(&mut self, thread: &mut Thread) -> bool {
        if let Some(vertex) = self.work[thread.number].pop() {
            self.algorithm.visit(&self.graph, thread, vertex);
            self.unvisited -= 1;
        }
        if self.unvisited == 0 {
            let next = self.algorithm.next_round(&self.graph);
            self.share_out(next);
        }
        self.unvisited == 0
    }
}

impl<A: Algorithm> Program for Rounds<A> {
    fn step(&mut self, thread: &mut Thread) {
        if self.advance(thread) {
            self.start();
        }
    }
}

/// Runs an algorithm once on a small graph, and returns it with the graph and the source.
#[cfg(test)]
pub fn solve<A: Algorithm>(algorithm: impl FnOnce(&mut Heap, &Graph) -> A) -> (A, Graph, usize) {
    let mut rounds = Rounds::new(20_000, 3, Rng::with_seed(1), algorithm);
    rounds.work.iter_mut().for_each(Vec::clear);
    let source = rounds.start();
    let mut turns = (0..3).cycle();
    turns.find(|&number| rounds.advance(&mut Thread::new(number, 1)));
    (rounds.algorithm, rounds.graph, source)
}
