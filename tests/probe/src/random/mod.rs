//! Random operations from all nodes at once, checked against a model that each node keeps.

pub mod attributes;
mod model;
mod schedule;
pub mod streams;
mod worker;

use std::ops::Range;
use std::path::{Path, PathBuf};
use std::{fs, thread};

use crate::check::same_bytes;
use crate::files;
use crate::knobs::Knobs;
use crate::pod::Pod;
use model::{CAPACITY, Changing};
use schedule::{FILES, Schedule, Step};
use worker::Worker;

const THREADS: usize = 2;

fn path(dir: &Path, file: usize) -> PathBuf {
    dir.join(format!("random-{file}"))
}

/// Does `steps`, which count from 0. A later start continues on the files of an earlier run.
///
/// When a node ends, the others print `resume STEP` and fail. That step may be partly done, and a
/// run that starts from it finishes it.
pub fn run(
    pod: Pod,
    dir: &Path,
    seed: u64,
    steps: Range<usize>,
    knobs: Option<Knobs>,
    mapped: bool,
) {
    if steps.start > steps.end {
        crate::usage("expected --from to be at most STEPS");
    }
    let meet = |step: usize| {
        if let Err(node) = pod.try_barrier() {
            println!("resume {step}");
            panic!(
                "seed {seed}, step {step}: expected node {node} at the barrier, but it has ended"
            );
        }
    };
    let pool = schedule::pool(seed);
    let mut schedule = Schedule::after(seed, &pool, steps.start);
    if pod.node == 0 {
        println!("seed {seed}");
        if steps.start == 0 {
            fs::create_dir_all(dir).expect("mkdir");
            (0..FILES).for_each(|file| files::put(path(dir, file), ""));
        } else if !steps.is_empty() {
            recover(dir, &schedule.clone().step());
        }
    }
    meet(steps.start);

    let [mut first, mut second] = std::array::from_fn::<_, THREADS, _>(|thread| {
        Worker::new(
            dir,
            thread * pod.nodes + pod.node,
            THREADS * pod.nodes,
            knobs,
            mapped,
        )
    });
    for number in steps.clone() {
        let (step, name) = (schedule.step(), format!("seed {seed}, step {number}"));
        thread::scope(|scope| {
            scope.spawn(|| second.work(&step, &name));
            first.work(&step, &name);
        });
        meet(number);
    }
    compare(dir, &schedule, seed, steps.end);
}

/// Checks that a step which may have begun is all that differs, and makes it safe to do again.
fn recover(dir: &Path, step: &Step) {
    for (index, (before, after)) in step.before.iter().zip(&step.after).enumerate() {
        let file = files::open(path(dir, index));
        // Appends are the only changes that cannot be repeated.
        if after.len > before.len && files::size(&file) > before.len {
            files::truncate(&file, before.len);
        }
        let seen = files::read(&file, 0, CAPACITY);
        let what = format_args!("file {index} as the earlier run left it");
        Changing { before, after }.check_read(0, CAPACITY, &seen, what);
    }
}

/// Checks the files that a run of `steps` steps has left, on any number of nodes.
pub fn verify(dir: &Path, seed: u64, steps: usize) {
    let pool = schedule::pool(seed);
    compare(dir, &Schedule::after(seed, &pool, steps), seed, steps);
}

fn compare(dir: &Path, schedule: &Schedule, seed: u64, steps: usize) {
    for (file, model) in schedule.models.iter().enumerate() {
        let seen = fs::read(path(dir, file)).expect("read");
        same_bytes(
            &seen,
            model.bytes(),
            0,
            format_args!("seed {seed}, file {file} after {steps} steps"),
        );
    }
}
