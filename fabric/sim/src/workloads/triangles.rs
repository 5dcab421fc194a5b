//! Triangle counting, by merging the sorted neighbours of each edge's two ends.

use super::graph::Graph;
use super::memory::{Heap, Thread};
use super::rounds::Algorithm;

pub struct Triangles {
    count: u64,
}

impl Triangles {
    pub fn new(_heap: &mut Heap, _graph: &Graph) -> Self {
        Self { count: 0 }
    }
}

impl Algorithm for Triangles {
    fn start(&mut self, graph: &Graph, _source: usize) -> Vec<usize> {
        self.count = 0;
        (0..graph.vertices()).collect()
    }

    /// Counts the triangles of which this is the highest vertex.
    fn visit(&mut self, graph: &Graph, thread: &mut Thread, vertex: usize) {
        let edges = graph.edges(thread, vertex.into());
        let Some(first) = edges.clone().next() else {
            return;
        };
        for edge in edges {
            let middle = graph.target(thread, edge);
            if middle.value > vertex {
                break;
            }
            let (mut own_edge, mut own) = (first, graph.target(thread, first).value);
            for edge in graph.edges(thread, middle) {
                let lowest = graph.target(thread, edge).value;
                if lowest > middle.value {
                    break;
                }
                // This stops at `middle`, if not before.
                while own < lowest {
                    own_edge = own_edge + 1;
                    own = graph.target(thread, own_edge).value;
                }
                self.count += u64::from(own == lowest);
            }
        }
    }

    fn next_round(&mut self, _graph: &Graph) -> Vec<usize> {
        Vec::new()
    }
}

#[test]
fn a_triangle_is_six_closed_walks_of_three_steps() {
    let (solved, graph, _) = super::rounds::solve(Triangles::new);
    let step = |vertex| graph.neighbours(vertex);
    let closed = |start| {
        step(start)
            .flat_map(step)
            .flat_map(step)
            .filter(|&end| end == start)
            .count()
    };
    let walks: usize = (0..graph.vertices()).map(closed).sum();
    assert!(walks > 0);
    assert_eq!(solved.count * 6, walks as u64);
}
