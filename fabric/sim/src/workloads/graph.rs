//! An undirected Kronecker graph in compressed rows, with the Graph 500's parameters.

use fastrand::Rng;

use super::memory::{Heap, Index, Shared, Thread};

/// The edges drawn for each vertex.
const DEGREE: usize = 16;
/// Less than a vertex takes with its edges, once the repeated ones are gone.
const VERTEX_BYTES: usize = 90;

pub struct Graph {
    offsets: Shared<u32>,
    /// Each vertex's neighbours, in order.
    targets: Shared<u32>,
}

impl Graph {
    /// One that takes at least `bytes`. Its vertices are numbered at random.
    pub fn kronecker(heap: &mut Heap, bytes: usize, random: &mut Rng) -> Self {
        let vertices = bytes.div_ceil(VERTEX_BYTES).next_power_of_two();
        let mut names: Vec<_> = (0..vertices as u32).collect();
        random.shuffle(&mut names);
        let mut rows = vec![Vec::new(); vertices];
        for _ in 0..vertices * DEGREE {
            let (from, to) = (0..vertices.ilog2()).fold((0, 0), |(from, to), _| {
                // The quadrants' chances are 57, 19, 19 and 5 in 100.
                let draw = random.u8(..100);
                let (lower, right) = (draw >= 76, matches!(draw, 57..76 | 95..));
                (from * 2 + usize::from(lower), to * 2 + usize::from(right))
            });
            if from != to {
                rows[names[from] as usize].push(names[to]);
                rows[names[to] as usize].push(names[from]);
            }
        }
        let (mut offsets, mut targets) = (vec![0], Vec::new());
        for mut row in rows {
            row.sort_unstable();
            row.dedup();
            targets.append(&mut row);
            offsets.push(targets.len() as u32);
        }
        Self {
            offsets: heap.share(offsets),
            targets: heap.share(targets),
        }
    }

    pub fn vertices(&self) -> usize {
        self.offsets.values.len() - 1
    }

    /// Not recorded.
    pub fn neighbours(&self, vertex: usize) -> impl ExactSizeIterator<Item = usize> {
        let [start, end] = [vertex, vertex + 1].map(|it| self.offsets.values[it] as usize);
        self.targets.values[start..end]
            .iter()
            .map(|&it| it as usize)
    }

    pub fn edges(
        &self,
        thread: &mut Thread,
        vertex: Index,
    ) -> impl ExactSizeIterator<Item = Index> + Clone + use<> {
        let [start, end] = [vertex, vertex + 1].map(|it| thread.read_index(&self.offsets, it));
        (start.value..end.value).map(move |edge| start.with(edge))
    }

    pub fn target(&self, thread: &mut Thread, edge: Index) -> Index {
        thread.read_index(&self.targets, edge)
    }
}
