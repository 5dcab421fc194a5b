//! Betweenness centrality by Brandes's algorithm: count the shortest paths level by level from a
//! source, and then add up each vertex's part in them on the way back.

use super::graph::Graph;
use super::memory::{Heap, Shared, Thread};
use super::rounds::Algorithm;

const UNSEEN: u32 = u32::MAX;

pub struct Centrality {
    depths: Shared<u32>,
    paths: Shared<f32>,
    dependencies: Shared<f32>,
    scores: Shared<f32>,
    /// The vertices at each depth but the source's, as far as they are known and not yet done with.
    levels: Vec<Vec<usize>>,
    found: Vec<usize>,
    is_returning: bool,
}

impl Centrality {
    pub fn new(heap: &mut Heap, graph: &Graph) -> Self {
        let [paths, dependencies, scores] =
            [(); 3].map(|()| heap.share(vec![0.0; graph.vertices()]));
        Self {
            depths: heap.share(vec![UNSEEN; graph.vertices()]),
            paths,
            dependencies,
            scores,
            levels: Vec::new(),
            found: Vec::new(),
            is_returning: false,
        }
    }
}

impl Algorithm for Centrality {
    fn start(&mut self, _graph: &Graph, source: usize) -> Vec<usize> {
        self.depths.values.fill(UNSEEN);
        self.paths.values.fill(0.0);
        (self.depths.values[source], self.paths.values[source]) = (0, 1.0);
        self.is_returning = false;
        vec![source]
    }

    fn visit(&mut self, graph: &Graph, thread: &mut Thread, vertex: usize) {
        let below = thread.read(&self.depths, vertex) + 1;
        let paths = thread.read(&self.paths, vertex);
        let mut dependency = 0.0;
        for edge in graph.edges(thread, vertex.into()) {
            let neighbour = graph.target(thread, edge);
            match thread.read(&self.depths, neighbour) {
                UNSEEN => {
                    thread.write(&mut self.depths, neighbour, below);
                    self.found.push(neighbour.value);
                }
                depth if depth != below => continue,
                _ => {}
            }
            if self.is_returning {
                let part = paths / thread.read(&self.paths, neighbour);
                dependency += part * (1.0 + thread.read(&self.dependencies, neighbour));
                thread.compute(4);
            } else {
                thread.update(&mut self.paths, neighbour, |count| *count += paths);
            }
        }
        if self.is_returning {
            thread.write(&mut self.dependencies, vertex, dependency);
            thread.update(&mut self.scores, vertex, |score| *score += dependency);
        }
    }

    fn next_round(&mut self, _graph: &Graph) -> Vec<usize> {
        self.is_returning = self.found.is_empty();
        if self.is_returning {
            return self.levels.pop().unwrap_or_default();
        }
        self.levels.push(self.found.clone());
        std::mem::take(&mut self.found)
    }
}

#[test]
fn the_scores_add_up_to_the_vertices_inside_the_shortest_paths() {
    let (solved, ..) = super::rounds::solve(Centrality::new);
    let reached = solved.depths.values.iter().filter(|&&it| it != UNSEEN);
    let inside: u32 = reached.map(|depth| depth.saturating_sub(1)).sum();
    let scores: f32 = solved.scores.values.iter().sum();
    assert!(inside > 100 && (scores - inside as f32).abs() < 0.01);
}
