//! Macroscopic cross-section lookups on a unionized energy grid, after XSBench.
//!
//! Every thread draws energies at random, and only reads.

use fastrand::Rng;

use super::Program;
use super::memory::{Heap, Index, Shared, Thread};

const NUCLIDES: usize = 68;
/// How many nuclides each material has: fuel, cladding, water, and structures.
const MATERIALS: [usize; 6] = [34, 5, 4, 4, 27, 21];

#[derive(Clone, Copy)]
struct Point {
    energy: f64,
    sections: [f64; 5],
}

pub struct CrossSections {
    /// Each nuclide's points, by energy.
    points: Shared<Point>,
    /// The energies of all points, in order.
    energies: Shared<f64>,
    /// For each of those and each nuclide, the point below it.
    below: Shared<u32>,
    materials: [Vec<usize>; MATERIALS.len()],
    random: Rng,
    total: f64,
}

impl CrossSections {
    pub fn new(heap: &mut Heap, bytes: usize, mut random: Rng) -> Self {
        let each = bytes.div_ceil(NUCLIDES * NUCLIDES * size_of::<u32>());
        let point = |_| Point {
            energy: random.f64(),
            sections: std::array::from_fn(|_| random.f64()),
        };
        let mut points: Vec<_> = (0..NUCLIDES * each).map(point).collect();
        for nuclide in points.chunks_mut(each) {
            nuclide.sort_by(|a, b| a.energy.total_cmp(&b.energy));
        }
        let mut energies: Vec<_> = points.iter().map(|point| point.energy).collect();
        energies.sort_by(f64::total_cmp);
        let below = energies.iter().flat_map(|&energy| {
            points.chunks(each).enumerate().map(move |(nuclide, grid)| {
                let above = grid.partition_point(|point| point.energy <= energy);
                (nuclide * each + above.clamp(1, each - 1) - 1) as u32
            })
        });
        Self {
            below: heap.share(below.collect()),
            points: heap.share(points),
            energies: heap.share(energies),
            materials: MATERIALS.map(|count| random.choose_multiple(0..NUCLIDES, count)),
            random,
            total: 0.0,
        }
    }
}

impl Program for CrossSections {
    fn step(&mut self, thread: &mut Thread) {
        let (energy, material) = (self.random.f64(), self.random.usize(..MATERIALS.len()));
        thread.compute(30);
        let (mut low, mut high) = (0_usize, self.energies.values.len());
        let mut middle = Index::from(low.midpoint(high));
        while high - low > 1 {
            if thread.read(&self.energies, middle) > energy {
                high = middle.value;
            } else {
                low = middle.value;
            }
            middle = thread.loaded(low.midpoint(high));
        }
        let row = middle.with(low * NUCLIDES);
        for &nuclide in &self.materials[material] {
            let point = thread.read_index(&self.below, row + nuclide);
            let [below, above] = [point, point + 1].map(|it| thread.read(&self.points, it));
            let part = (energy - below.energy) / (above.energy - below.energy);
            let sections = below.sections.iter().zip(above.sections);
            self.total += sections.map(|(a, b)| a + part * (b - a)).sum::<f64>();
            thread.compute(25);
        }
    }
}
