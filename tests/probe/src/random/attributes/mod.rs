//! Random steps by one node at a time, which every node repeats on a local disk. After each, every
//! attribute of every name must be what it is on that disk.

mod comparison;
mod step;
mod tree;

use std::fs;
use std::path::Path;

use crate::board::Board;
use crate::check::same;
use crate::noise::Noise;
use crate::pod::Pod;
use crate::stamps::let_a_tick_pass;
use comparison::Comparison;
use step::Step;
use tree::{SLOTS, Tree};

/// `local` is on an ext4 with blocks of a page, and no other node uses it.
pub fn run(pod: Pod, dir: &Path, local: &Path, seed: u64, steps: usize) {
    let (root, local_root) = (dir.join("attributes"), local.join("attributes"));
    make_empty(&local_root);
    pod.on(0, || make_empty(&root));
    let board = Board::new(pod, dir.join("attributes-board"));
    let (mut shared, mut local) = (Tree::new(&root), Tree::new(&local_root));
    let (mut noise, mut comparison) = (Noise::new(seed), Comparison::default());

    let mut compare = |shared: &Tree, local: &Tree, what: &str| {
        board.agree(comparison.check(shared, local, what), what);
        let_a_tick_pass();
    };
    compare(&shared, &local, "at the start");
    for number in 0..steps {
        let step = Step::choose(&mut noise, &local);
        // A descriptor is one node's. Nothing closes it but a step, so its pages stay dirty.
        let anyone = noise.below(SLOTS);
        let node = step.slot().unwrap_or(anyone) % pod.nodes;
        let what = format!("seed {seed}, step {number}, on node {node}: {step:?}");
        if pod.node == 0 {
            println!("{what}");
        }
        let expected = local.perform(&step, number);
        pod.on(node, || {
            same(shared.perform(&step, number), expected, &what)
        });
        compare(&shared, &local, &what);
    }
}

fn make_empty(folder: &Path) {
    if folder.exists() {
        fs::remove_dir_all(folder).expect("remove an earlier run's folder");
    }
    fs::create_dir_all(folder).expect("mkdir");
}
