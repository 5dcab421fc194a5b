//! BFS, shortest paths and connected components: each pushes lower labels out from a frontier.

use super::graph::Graph;
use super::memory::{Heap, Shared, Thread};
use super::rounds::Algorithm;

/// What a vertex's label is in the end.
#[derive(Clone, Copy, PartialEq)]
pub enum Goal {
    Hops,
    Distance,
    /// The lowest vertex that it is connected to.
    Component,
}

pub struct Paths {
    goal: Goal,
    labels: Shared<u32>,
    /// One for each edge, if the goal is a distance.
    weights: Shared<u32>,
    frontier: Vec<usize>,
}

/// From 1 to 255, and the same in both directions.
fn weight(from: usize, to: usize) -> u32 {
    fastrand::Rng::with_seed((from ^ to) as u64).u32(1..=255)
}

impl Paths {
    pub fn new(heap: &mut Heap, graph: &Graph, goal: Goal) -> Self {
        let weighted = (0..graph.vertices()).filter(|_| goal == Goal::Distance);
        let weights =
            weighted.flat_map(|from| graph.neighbours(from).map(move |to| weight(from, to)));
        Self {
            goal,
            labels: heap.share(vec![0; graph.vertices()]),
            weights: heap.share(weights.collect()),
            frontier: Vec::new(),
        }
    }
}

impl Algorithm for Paths {
    fn start(&mut self, graph: &Graph, source: usize) -> Vec<usize> {
        if self.goal == Goal::Component {
            self.labels.values = (0..graph.vertices() as u32).collect();
            return (0..graph.vertices()).collect();
        }
        self.labels.values.fill(u32::MAX);
        self.labels.values[source] = 0;
        vec![source]
    }

    fn visit(&mut self, graph: &Graph, thread: &mut Thread, vertex: usize) {
        let label = thread.read(&self.labels, vertex);
        for edge in graph.edges(thread, vertex.into()) {
            let neighbour = graph.target(thread, edge);
            let offer = match self.goal {
                Goal::Hops => label + 1,
                Goal::Distance => label + thread.read(&self.weights, edge),
                Goal::Component => label,
            };
            if offer < thread.read(&self.labels, neighbour) {
                thread.write(&mut self.labels, neighbour, offer);
                thread.compute(4);
                self.frontier.push(neighbour.value);
            }
        }
    }

    fn next_round(&mut self, _graph: &Graph) -> Vec<usize> {
        std::mem::take(&mut self.frontier)
    }
}

#[test]
fn each_label_is_the_best_that_its_vertex_is_offered() {
    for goal in [Goal::Hops, Goal::Distance, Goal::Component] {
        let (solved, graph, source) =
            super::rounds::solve(|heap, graph| Paths::new(heap, graph, goal));
        let labels = solved.labels.values;
        for (vertex, &label) in labels.iter().enumerate() {
            let (own, length): (_, &dyn Fn(usize) -> u32) = match goal {
                Goal::Component => (vertex as u32, &|_| 0),
                _ if vertex == source => (0, &|_| 0),
                Goal::Hops => (u32::MAX, &|_| 1),
                Goal::Distance => (u32::MAX, &|from| weight(from, vertex)),
            };
            let offer = |from: usize| labels[from].saturating_add(length(from));
            assert_eq!(
                label,
                graph.neighbours(vertex).map(offer).fold(own, u32::min)
            );
        }
    }
}
